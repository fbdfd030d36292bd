"""The home of `default_basis` as configs name it: `_target_: jointpp.basis.default_basis`."""

from jointpp.model.basis import default_basis

__all__ = ["default_basis"]
