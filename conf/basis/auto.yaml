# B-splines in time and radial kernels in the plane. Options left at null keep that basis's default.
_target_: jointpp.basis.default_basis
knots: null
degree: null
periodic: null
centres: null
bandwidth: null
