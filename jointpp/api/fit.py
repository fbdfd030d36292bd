"""`fit`, the `Fit` that it returns, and the other ways of getting one."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jointpp.api.mending import mended
from jointpp.api.storage import saving
from jointpp.data.events import Events
from jointpp.errors import InputError, counted
from jointpp.fitting.estimation.components import component_table
from jointpp.fitting.specification.settings import Settings, basis_moved_to
from jointpp.model.basis import Basis
from jointpp.model.families.family import Family
from jointpp.model.joint import JointModel
from jointpp.model.latent import Latent
from jointpp.model.parts.part import Part
from jointpp.options import check_pair
from jointpp.parallel import Workers, computing
from jointpp.present.text.findings import findings
from jointpp.present.text.tables import Summary
from jointpp.questions.adopting import solve_from
from jointpp.questions.means import parts_named
from jointpp.questions.rasters import bands_of_means, bands_of_subject, geotiff
from jointpp.questions.results import Results
from jointpp.questions.solution import Method
from jointpp.questions.solving import solve
from jointpp.writing import write_atomically


class Fit(Results):
    """A fitted joint model, from `fit`, `load` or `Fit.from_model`.

    Within each part the scores' variances decrease, and each component's integral over the places with data is
    positive.

    Attributes
    ----------
    converged : bool
        Whether the optimiser reached a maximum.
    objective : float
        The maximised criterion: the mean log density of a subject, less the penalties.
    log_likelihood : float
        The sum of the subjects' log densities, without any penalty or prior.
    smoothing : tuple
        The paper's ξ, with the fields `mu`, `phi`, `nu` and `psi`.
    model : JointModel
        The torch module, at the estimates.
    events : Events or None
        The data, or None for a fit that was loaded without them.
    counts : dict
        The numbers of subjects, events and so on.
    labels : Labels
        The names of the data's columns, their transforms and their unit of time.
    notes : list of str
        What was assumed or chosen in reading and in fitting.
    """

    @classmethod
    @computing("fitting")
    def from_model(cls, model: JointModel, events: Events, smoothing: Any = None, polish: bool = True) -> "Fit":
        """Make a fit from a model that you built or trained yourself.

        Parameters that are frozen, by ``requires_grad_(False)``, keep their values and count as known.

        Parameters
        ----------
        model : JointModel
            The model, which is left as it is. The fit has a copy, with its components in the paper's form.
        events : Events
            The data.
        smoothing : four numbers, optional
            The paper's ξ, as given to `JointModel.penalty`. By default `polish` chooses them as `fit` does. Without
            `polish`, a model from a fit has that fit's smoothing, and any other has none.
        polish : bool, default True
            Whether to climb from the model's values to the nearest maximum. Otherwise those values are the estimates,
            and the `notes` say how far from the maximum they lie.

        Returns
        -------
        Fit
        """
        return cls(solve_from(model, events, smoothing, polish))

    @computing("the findings")
    def findings(self) -> list[str]:
        """Say what the fit has found, in the data's own names and units.

        Returns
        -------
        list of str
            At most three plain sentences: first on the covariates, and then on how the parts are related. One that a
            failed check puts in doubt says so.
        """
        return findings(self)

    @computing("the summary")
    def summary(self) -> Summary:
        """Summarise the data, the model, its checks and its estimates.

        Returns
        -------
        str
            Text that shows as tables in a notebook.
        """
        return Summary.of(self)

    @computing("the report")
    def report(
        self,
        path: str | os.PathLike[str],
        by: Any = None,
        points: Any = None,
        of: str | None = None,
        since: Any = None,
        survivors: bool = False,
        *,
        original: bool = False,
        ratio: bool | None = None,
    ) -> Path:
        """Write a page that answers the study's question, and gives the data, the warnings and the methods behind it.

        Parameters
        ----------
        path : str or path
            The HTML file to write. It needs no network and no other file.
        by : str, list or dict, optional
            The groups to compare, as for `contrasts`. The default is the first covariate. A number that comes without
            values is compared between its lower quartile and a round step above that.
        points : array_like, optional
            When or where. The sentence is about the last of them, and a table has them all. The default is the last
            time that is well observed, or in the plane the average over the region.
        of : str, optional
            The outcome, as for `means`. The default is the first that the covariate can move.
        since, survivors, original
            As for `contrasts`. Unless `original` is true, a transformed response has geometric means.
        ratio : bool, optional
            Whether to compare by ratios. By default rates, counts, amounts and geometric means are, and others are not.

        Returns
        -------
        pathlib.Path
            The file.
        """
        from jointpp.present.report.page import write_report  # matplotlib is slow to import, and most fits never plot

        flags = {"survivors": survivors, "original": original, "ratio": ratio}
        return write_report(self, path, by=by, points=points, of=of, since=since, **flags)

    @computing("the map")
    def write_map(
        self,
        path: str | os.PathLike[str],
        by: Any = None,
        of: str = "response",
        level: float = 0.95,
        *,
        subject: Any = None,
        cell: float | None = None,
        original: bool = False,
        method: Method = "auto",
    ) -> Path:
        """Write a map with its uncertainty as a GeoTIFF, in the events' reference system. It needs the `geo` extra.

        Parameters
        ----------
        path : str or path
            The file to write. Its bands are the columns of `means`, for each group and each of several responses.
        by, of, level, original, method
            As for `means`.
        subject : id, optional
            One of the fitted subjects, such as a year. The bands are then its estimate and limits from `predict`.
        cell : float, optional
            The side of a cell, in the points' own unit. By default the cells are those of the finest covariate's map,
            or if that is very large or there is none, 200 of them span the region.

        Returns
        -------
        pathlib.Path
            The file.
        """
        if subject is not None and (by is not None or original):
            raise InputError("by and original are for population means, and not for one subject. Leave them out.")

        def bands_at(places: np.ndarray) -> pd.DataFrame:
            if subject is None:
                return bands_of_means(self.means(places, by, of, level=level, original=original, method=method))
            table = self.predict(self.solution.fitted_events().select([subject]), places, level=level, method=method)
            return bands_of_subject(table, parts_named(self.model, self.labels, of))

        return write_atomically(path, geotiff(self.model, cell, bands_at))

    @computing("saving")
    def save(self, path: str | os.PathLike[str], subjects: bool = True) -> Path:
        """Write one file from which `load` can summarise, score and predict. It holds no events.

        Parameters
        ----------
        path : str or path
            The file to write. An existing file is replaced, and keeps its permissions.
        subjects : bool, default True
            Whether the file holds the subjects' ids and scores. Without them it names no subject, and can be shared.

        Returns
        -------
        pathlib.Path
            The file.
        """
        return saving.write(path, self.solution, subjects)

    def refit(self, events: Events | None = None, **changes: Any) -> "Fit":
        """Fit again, with this fit's settings but for some changes.

        Parameters
        ----------
        events : Events, optional
            Other data. If they state another domain, the basis moves to it. The default is the same events.
        **changes
            Any arguments of `fit`.

        Returns
        -------
        Fit
        """
        events = self.solution.fitted_events() if events is None else events
        if "basis" not in changes:
            changes["basis"] = basis_moved_to(events, self.model.basis)
        return fit(events, **self.solution.refit_arguments() | changes)

    @computing("mending")
    def mended(self, workers: int = 1) -> "Fit":
        """Apply the remedies of the failed checks one at a time, until the checks pass or nothing helps.

        Each refit starts from the last, and a change is kept only if it lowers the AIC by more than 4. The data and the
        scale of a response are never changed. The summary gives the one call of `fit` for the same model.

        Parameters
        ----------
        workers : int, default 1
            Threads for a large fit.

        Returns
        -------
        Fit
            A new fit. Its `steps` has the changes, and its `notes` say what could not be mended.
        """
        return Fit(mended(self.solution, workers))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"Fit(components={self.components}, {counted(self.counts['subjects'], 'subject')}, {state})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@computing("fitting")
def fit(
    events: Events,
    components: tuple[Any, Any] | str | float = (2, 2),
    *,
    formula: str | Mapping[str, str] | None = None,
    basis: Basis | None = None,
    smoothing: str | Sequence[Any] = "auto",
    latent: Latent | None = None,
    family: Family | Mapping[str, Family] | None = None,
    independent: bool = False,
    memory: str | Sequence[str] | None = None,
    link: Any = "value",
    follows: bool | str | Sequence[str] = False,
    flares: bool | str | Sequence[str] = False,
    truncated: bool = False,
    effect_curves: str | Sequence[str] | None = None,
    parts: Sequence[Part] = (),
    starts: int = 4,
    seed: int = 0,
    workers: Workers = 1,
) -> Fit:
    """Fit the joint model by penalised maximum likelihood.

    With a list of responses, the second of `components`, the last two of `smoothing`, and `family` each take one value
    for all the responses or a dict by name.

    Parameters
    ----------
    events : Events
        The data, from `read_events` or `Events.from_frame`.
    components : pair, "auto" or float, default (2, 2)
        How many components the intensity and the response have. Either may be 0, or "level" for a random
        intercept, or "line" for a random intercept and slope. "auto" lets the data choose, and a fraction such as 0.9
        takes the fewest that hold that share of the variance of a fit with five each.
    formula : str or dict, optional
        The terms of every part, such as ``"arm + arm:day + s(age)"``, or a dict of them by part, with keys such as
        "intensity", "response", "response[bili]" and "terminal". A part keeps its smooth mean unless its formula has 1
        or the point's column as a main effect. By default every covariate and map has a constant effect.
    basis : Basis, optional
        The functions that all curves are made of. The default is `BSpline` in time. In the plane it is `Radial`,
        or `Mesh` for one survey and for responses that crowd into a part of the region.
    smoothing : "auto", "cv" or four numbers, default "auto"
        The paper's ξ for μ, φ, ν and ψ, in the data's units. "cv" is the paper's grid search around "auto".
    latent : Latent, optional
        The distribution of the scores. The default is `Gaussian`.
    family : Family, optional
        The distribution of the responses. The default is `Normal`.
    independent : bool, default False
        Whether to fix the cross-covariance at zero.
    memory : {"gap", "last"} or a list of both, optional
        Let the rate depend on the time since the last visit, or on the last reading of each response.
    link : {"value", "slope", "area", "rate"}, a list of them, or a dict by response, default "value"
        What a terminal event's hazard depends on: each response's underlying value, its slope, its running mean, or the
        subject's own log rate of visits. A response that a dict does not name has no link.
    follows : bool, str or list of str, default False
        Let the log rate gain a multiple of the subject's own underlying response at that time or place: of every
        response, or of those named. If the intensity has as many components as each response, the cross-covariance
        could imitate this, and is fixed at zero.
    flares : bool, str or list of str, default False
        Shift each response at unplanned visits by an effect named `unplanned`, which may differ by the covariates that
        are named. The underlying value, the links, the means and the forecasts are then those of a planned visit. This
        needs events with some `scheduled` visits.
    truncated : bool, default False
        Whether subjects had to survive from the start of the domain in order to enter, as when time is age. The
        estimates then describe the cohort at the start of the domain.
    effect_curves : str or list of str, optional
        Covariates whose effects on the rate and on each response are smooth curves, and not constants.
    parts : list of Part, optional
        Further outcomes, as instances of your own subclasses of `Part`.
    starts : int, default 4
        The number of starting points. The first is from the data and the others are random.
    seed : int, default 0
        The seed of the random starts and of any folds.
    workers : int or str, default 1
        Threads for a large fit and processes for cross-validation, or the address of a Dask scheduler.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import jointpp as jp
    >>> jp.fit(jp.datasets.paper_design(100), components=(1, 1), starts=1)
    Fit(components=(1, 1), 100 subjects, converged)
    """
    return Fit(solve(events, Settings.of(**locals())))


@computing("choosing the components")
def select_components(
    events: Events, maximum: tuple[int, Any] | None = None, *, folds: int | str = 5, **options: Any
) -> pd.DataFrame:
    """Compare numbers of components by the likelihood of held-out subjects.

    Parameters
    ----------
    events : Events
        The data.
    maximum : pair of int, optional
        The most components for the intensity and for the response. Every pair up to these is then fitted. By default
        the counts go as high as the data ask, and only the pairs on the way are fitted.
    folds : int or "loo", default 5
        The number of folds, or one for each subject.
    **options
        Any arguments of `fit` other than `components`.

    Returns
    -------
    pandas.DataFrame
        A row for each pair of counts. `chosen` marks the pair that ``components="auto"`` takes: components are
        added to the response, and then to the intensity, for as long as each gains more than one standard error.
    """
    settings = Settings.of(events, (0, 0), **options)
    if settings.smoothing_chosen_by == "cv":
        raise InputError("Choose the components with smoothing='auto' or four numbers, then fit with smoothing='cv'.")
    most = None if maximum is None else check_pair("maximum", maximum)
    return component_table(events, settings, most, folds, settings.workers)


@computing("loading")
def load(path: str | os.PathLike[str], classes: Iterable[type] = (), events: Events | None = None) -> Fit:
    """Open a saved fit. No code is run, and nothing that the file names is imported.

    Parameters
    ----------
    path : str or path
        The file that `Fit.save` wrote, in this release or any earlier one.
    classes : list of type, optional
        Any of your own basis, family, score distribution or part classes that the fit used.
    events : Events, optional
        The events that were fitted. Only refits, residuals and plots of the data need them.

    Returns
    -------
    Fit
    """
    return Fit(saving.read(path, [classes] if isinstance(classes, type) else list(classes), events))
