"""Did the timing bias the result? The joint model against the two simpler analyses, in words."""

import numpy as np
import pandas as pd

from jointpp.data.labels import rounded
from jointpp.model.families.family import Family
from jointpp.model.parts.part import Part
from jointpp.present.text.units import Units, place
from jointpp.questions.results import Results

_TRIVIAL = 0.02  # of the response's standard deviation
_THIN = 0.1  # the share of the data, where they are thinnest, that is left out


def ignored(fit: Results) -> str:
    """Return words for what the joint model allows for and the simpler analyses do not."""
    aspects = {"the timing" if len(fit.labels.point) == 1 else "the location": fit.model.intensity is not None}
    aspects["the end of follow-up"] = bool(fit.model.terminals)
    return " and ".join(aspect for aspect, is_modelled in aspects.items() if is_modelled)


def verdict(fit: Results, part: Part) -> list[str]:
    """An analysis agrees if it stays inside the joint model's 95% limits, or differs from it by next to nothing."""
    places = well_observed(fit, part.name)
    means, effects, units = fit.compare_means(places), fit.compare_effects(), Units.of(part, fit.labels)
    means = means if part.names.label is None else means.loc[part.names.label]
    effects = effects[effects.index.get_level_values("side") == part.name].droplevel("side").dropna(subset="joint")
    rivals = {"mixed": f"A mixed model that ignores {ignored(fit)}", "pooled": "Pooling all measurements"}

    sentences, agreeing = [], 0
    for name, title in rivals.items():
        gaps = means[name] - means.joint
        if gaps.isna().any():
            sentences.append(f"{title} did not converge.")
            continue
        claims = _of_effects(effects, name)
        if (off := _outside(means, name) & (gaps.abs() > _TRIVIAL * part.spread)).any():
            worst = int((gaps.abs() * off).argmax())
            where, change = describe_place(fit, places[worst]), units.changed(gaps.iloc[worst])
            claims.insert(0, f"It differs most at {where}, where it puts {units.name} {change}.")
        agreeing += not claims
        relation = "disagrees" if claims else "agrees"
        sentences.append(" ".join([f"{title} {relation} with the joint model.", *claims]))
    if agreeing == len(rivals):
        what = f"the mean of {part.wording(fit.labels).outcome}"
        what += " and the covariates' effects on it" if len(effects) else ""
        return [f"All three analyses agree on {what}: the simpler two stay within the joint model's uncertainty."]
    if fit.model.terminals:
        sentences.append("Pooling describes those who are still followed, and the two models the whole cohort.")
    if type(part.family).mean is not Family.mean:
        sentences.append(
            f"Pooling averages over {fit.labels.subject_nouns}, so on this scale it would differ even without any bias."
        )
    return sentences


def well_observed(fit: Results, part: str) -> np.ndarray:
    """The places that hold most of a part's data. In time, that is all but the two tails."""
    shares = fit.data_share[part]
    if shares.index.nlevels == 1:
        kept = (shares.cumsum() > _THIN / 4) & (shares.cumsum() - shares < 1 - _THIN / 4)
    else:
        kept = shares >= shares[shares.sort_values().cumsum().reindex(shares.index) > _THIN].min()
    return np.array(shares.index[kept & fit.supported(np.array(shares.index.tolist()))[part].to_numpy()].tolist())


def describe_place(fit: Results, point: np.ndarray) -> str:
    labels, extents = fit.labels, np.ptp(np.array(fit.data_share.index.tolist()), axis=0)
    if len(labels.point) == 1:
        return labels.moment(rounded(float(point), extents))
    return ", ".join(
        f"{name} = {place(at, extent)}" for name, at, extent in zip(labels.point, point, extents, strict=True)
    )


def _outside(table: pd.DataFrame, name: str) -> pd.Series:
    return (table[name] < table.joint_lower) | (table[name] > table.joint_upper)


def _of_effects(effects: pd.DataFrame, name: str) -> list[str]:
    rows = effects[_outside(effects, name)].iterrows()
    claims = [f"the effect of {covariate} as {row[name]:.3g} instead of {row.joint:.3g}" for covariate, row in rows]
    return [f"It gives {', and '.join(claims)}."] if claims else []
