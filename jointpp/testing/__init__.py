"""The contracts of the extension points, as tests that you can run on a class of your own."""

from copy import deepcopy

from torch import nn

from jointpp.data.events import Events, check_events
from jointpp.errors import InputError
from jointpp.model.basis import Basis
from jointpp.model.families.family import Family
from jointpp.model.latent import Latent
from jointpp.model.parts.part import Part
from jointpp.parallel import one_thread
from jointpp.testing.bases import check_basis
from jointpp.testing.families import check_family
from jointpp.testing.latents import check_latent
from jointpp.testing.parts import check_part

__all__ = ["check"]


@one_thread()
def check(module: nn.Module, events: Events | None = None) -> None:
    """Test a basis, a family, a score distribution or a part against what a model needs of it.

    Each is tested alone, and then within a small model, which must have the right gradient and must survive saving.
    Parameters are tried at their own values and at others nearby. The random draws are seeded.

    Parameters
    ----------
    module : Basis, Family, Latent or Part
        An instance, which is left as it is.
    events : Events, optional
        For a part, some events that hold its data. By default they are made up, at times from 0 to 1, with a covariate
        for each name that the part `reads`.

    Raises
    ------
    AssertionError
        It names what is broken.
    """
    if not isinstance(module, Basis | Family | Latent | Part):
        raise InputError(f"check takes an instance of a Basis, a Family, a Latent or a Part; got {module!r}.")
    if events is not None:
        check_events(events)
        if not isinstance(module, Part):
            raise InputError("Only a Part is checked on events. Leave them out.")
    if isinstance(module, Part):
        check_part(deepcopy(module).double(), events)
    elif isinstance(module, Family):
        check_family(deepcopy(module).double())
    elif isinstance(module, Latent):
        check_latent(deepcopy(module).double())
    else:
        check_basis(module)
