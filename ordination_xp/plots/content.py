"""Settles what a diagram holds: its layers, which of their points, their groups and labels."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, check_choice, check_count, check_type
from ordination_xp.fits.base import Fit
from ordination_xp.fits.display import PlotOptions
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.keywords import with_defaults
from ordination_xp.plots.layers import Layer, Panel, View
from ordination_xp.plots.names import as_levels, shortened
from ordination_xp.tables.alignment import series_for
from ordination_xp.tables.order import ranks

#: Up to so many, sites are labelled, all species are drawn, and a number can name groups.
_FEW_SITES, _FEW_SPECIES, _FEW_VALUES = 30, 100, 20
#: How many species stand for a large table, and how many arrows a layer of variables has.
_LEADING_SPECIES, _MOST_ARROWS = 12, 40
MOST_GROUPS, MOST_MARKERS = 40, 5


def compose(fit: Fit, options: PlotOptions) -> list[Panel]:
    """Return the panels that the options ask for. Labels go to the rows in the order of `rank`."""
    check_type(fit, Fit, "An ordination diagram", "ox.ca(community)")
    chosen, fitted = with_defaults(PlotOptions, options), options.get("envfit")
    check_choice("site_scores", chosen.site_scores, (None, "wa", "lc"))
    if fitted is not None:
        _adopt_view(fit, fitted, options, chosen)
    if chosen.uncertainty is not None:
        check_type(chosen.uncertainty, Bootstrap, "uncertainty=", "ox.bootstrap(fit)")
        _check_same(fit, chosen.uncertainty.fit, "uncertainty")
    view = View(fit, chosen.axes, chosen.scaling, chosen.alpha, chosen.uncertainty)
    panels, columns = view.panels(chosen.site_scores), site_columns(fit, options)
    if chosen.panel is not None:
        if check_count("panel", chosen.panel) > len(panels):
            raise InputError(f"There is no panel {chosen.panel}: this fit has {len(panels)}.")
        panels = [panels[chosen.panel - 1]]
    roles = list(dict.fromkeys(layer.role for layer in panels[0].layers))
    shown = roles if chosen.show is None else np.atleast_1d(chosen.show).tolist()
    if not shown or not set(shown) <= set(roles):
        raise InputError(
            hint=f"`show=` takes some of {a_few(roles)} here, not {a_few(shown) or 'none'}."
        )
    for number, panel in enumerate(panels):
        layers = [layer for layer in panel.layers if layer.role in shown]
        if fitted is not None:
            scores = view.positions(fitted.kind).to_numpy()
            layers += _of_envfit(fitted) * np.allclose(panel.layers[0].xy[:, 0], scores[:, 0])
        layers = [_selected(layer, chosen, columns) for layer in layers]
        panels[number] = dataclasses.replace(panel, layers=_stretched(layers))
    return panels


def site_columns(fit: Fit, options: PlotOptions) -> pd.DataFrame:
    """Return each site's "group", "gradient", "marker", "path" and "visit", where asked for."""
    source = fit.env_model.frame
    if options.get("envfit") is not None:
        fitted = options["envfit"].variables.reindex(fit.sites.index)
        known = fitted.iloc[:, :0] if source is None else source.set_axis(fit.sites.index)
        source = known.join(fitted.drop(columns=known.columns, errors="ignore"))
    given: dict[str, Any] = {
        name: series_for(value, fit.sites, source, name, gaps=True).set_axis(fit.sites.index)
        for name in ("groups", "gradient", "markers", "paths", "order")
        if (value := options.get(name)) is not None
    }
    outlines = [name for name in ("ellipses", "hulls", "spiders") if options.get(name)]
    groups = given.get("groups")
    is_number = groups is not None and groups.dtype.kind in "iuf" and groups.nunique() > _FEW_VALUES
    if is_number and not outlines and "gradient" not in given:
        given["gradient"] = given.pop("groups")
    if outlines and groups is None:
        raise InputError(hint=f"`{outlines[0]}=True` needs `groups=`.")
    if "order" in given and "paths" not in given:
        raise InputError(hint="`order=` orders the visits of `paths=`.")
    if "gradient" in given and given["gradient"].dtype.kind not in "iuf":
        raise InputError(hint="`gradient=` takes numbers; for a factor, use `groups=`.")
    columns = pd.DataFrame(index=fit.sites.index)
    for name, most in (
        ("groups", 16 if "markers" in given else MOST_GROUPS),
        ("markers", MOST_MARKERS),
    ):
        if name in given:
            if (count := given[name].nunique()) > most:
                raise InputError(f"{name} has {count} levels; at most {most} can be told apart.")
            columns[name[:-1]] = as_levels(given[name])
    if "gradient" in given:
        columns["gradient"] = given["gradient"].astype(float)
    if "paths" in given:
        order = given.get("order", pd.Series(range(len(columns)), columns.index)).dropna()
        visits = pd.Series(ranks(order, "order"), order.index).reindex(columns.index)
        columns["path"], columns["visit"] = (
            given["paths"],
            visits.groupby(given["paths"], observed=True).rank("first"),
        )
    columns.attrs["titles"] = {
        name: one.name for name, one in given.items() if one.name not in (name, None)
    }
    return columns


def _check_same(fit: Fit, other: Fit, option: str) -> None:
    first, second = (one.on_host().eigenvalues[:1] for one in (fit, other))
    if fit.sites != other.sites or not np.allclose(first, second, rtol=1e-4):
        raise InputError(f"{option}= was made for another fit.")


def _adopt_view(fit: Fit, fitted: EnvFit, options: PlotOptions, chosen: Any) -> None:
    """Draw in the axes and the scaling that some variables were fitted to."""
    check_type(fitted, EnvFit, "envfit=", "ox.envfit(fit, env)")
    _check_same(fit, fitted.fit, "envfit")
    if not fitted.can_be_drawn:
        raise InputError(f"To be drawn, variables must be fitted to two axes, not {fitted.axes}.")
    view = {
        "axes": fitted.axes if fit.n_axes > 1 else None,
        "scaling": fitted.scaling,
        "alpha": None,
        "site_scores": "lc" if fitted.kind.endswith("_lc") else "wa",
    }
    for name, value in view.items():
        if (asked := options.get(name)) is not None and not np.array_equal(asked, value):  # type: ignore[arg-type]
            raise InputError(f"The variables were fitted with {name}={value!r}, not {asked!r}.")
        setattr(chosen, name, value)


def _of_envfit(fitted: EnvFit) -> list[Layer]:
    def xy(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(y=0.0).iloc[:, :2].set_axis(["x", "y"], axis=1)

    layers = (
        Layer("envfit", "fitted levels", xy(fitted.centroids), is_centroid=True),
        Layer("envfit", "fitted variables", xy(fitted.arrows), is_arrow=True),
    )
    return [layer for layer in layers if len(layer.positions)]


def _selected(layer: Layer, chosen: Any, columns: pd.DataFrame) -> Layer:
    """Keep the points to draw, and give a `label` to the best."""
    table, name, count = layer.positions.copy(), layer.name, len(layer.positions)
    merit, drawn, labelled = np.hypot(*layer.xy.T), count, _MOST_ARROWS
    if layer.role == "sites":
        table = table.join(columns)
        table.attrs = columns.attrs
        labelled = count * (
            count <= _FEW_SITES and columns.empty
            if chosen.label_sites is None
            else chosen.label_sites
        )
    elif layer.role == "species":
        usual = 20 if chosen.uncertainty is None else 6
        labelled = usual if chosen.label_species is None else chosen.label_species
        labelled = check_count("label_species", labelled, 0)
        if chosen.n_species is not None:
            drawn = check_count("n_species", chosen.n_species)
        elif count > _FEW_SPECIES:
            drawn = chosen.label_species or _LEADING_SPECIES
        elif layer.is_arrow:
            drawn = labelled or count
        weights = table.pop("weight").to_numpy()
        if count > _FEW_SPECIES or chosen.n_species is not None:
            centre = 0 if layer.is_arrow else np.average(layer.xy, axis=0, weights=weights)
            merit = weights * ((layer.xy - centre) ** 2).sum(axis=1)
        elif "merit" in table:
            merit = table["merit"].to_numpy()
    elif layer.is_arrow:
        drawn = _MOST_ARROWS
    table["rank"] = np.argsort(np.argsort(-merit, kind="stable"))
    table = table[table["rank"] < drawn].drop(columns="merit", errors="ignore")
    if "name" not in table:
        table["name"] = table.index.map(str)
    table["label"], best = "", (table["rank"] < labelled).to_numpy()
    table.loc[best, "label"] = shortened(table["name"][best].tolist())
    name = (
        name
        if drawn >= count
        else f"{drawn:,} of {count:,} {name.replace('environment', 'variables')}"
    )
    return dataclasses.replace(layer, positions=table, name=name)


def _stretched(layers: list[Layer]) -> list[Layer]:
    """Stretch each set of arrows, by a round factor, to the reach of the points."""

    def largest(measure: Callable[[np.ndarray], float], among: list[Layer]) -> float:
        return max((measure(np.hypot(*layer.xy.T)) for layer in among), default=0)

    reach = largest(lambda r: np.quantile(r, 0.97), [one for one in layers if not one.is_arrow])
    for number, layer in enumerate(layers):
        if layer.is_arrow and reach and (longest := largest(np.max, [layer])):
            stretch = float(f"{reach / longest:.2g}")
            lengths = layer.positions.filter(["x", "y", "error_x", "error_y"])
            table = layer.positions.assign(**stretch * lengths)
            layers[number] = dataclasses.replace(layer, positions=table, stretch=stretch)
    return layers
