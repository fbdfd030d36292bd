# B-splines in time. In the plane radial kernels, or a mesh for one survey or for clustered places.
# Options left at null keep that basis's default.
_target_: jointpp.basis.default_basis
knots: null
degree: null
periodic: null
centres: null
bandwidth: null
