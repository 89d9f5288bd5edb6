"""Settles what a diagram holds: its layers, which of their points, their groups and labels."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, check_choice, check_count, check_type
from ordination_xp.files.cells import as_text
from ordination_xp.fits.base import Fit
from ordination_xp.fits.display import PlotOptions
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.keywords import with_defaults
from ordination_xp.plots.layers import Layer, Panel, View, centroid_layers, split_quadriplot
from ordination_xp.plots.names import as_levels, shortened
from ordination_xp.plots.species import rank_species, with_named_species
from ordination_xp.tables.alignment import series_for
from ordination_xp.tables.order import ranks

#: By default, sites are labelled if there are at most this many.
_FEW_SITES = 30
#: A numeric `groups` with more distinct values than this is drawn as a gradient.
_FEW_VALUES = 20
#: The most arrows, and the most labels, in a layer of variables.
_MOST_VARIABLES = 40
#: Groups can be told apart by 8 colours and 5 markers.
_MOST_GROUPS = 40
#: If the markers show a second factor, groups have only the 8 colours, filled or hollow.
_MOST_GROUPS_WITH_MARKERS = 16
_MOST_MARKERS = 5


def choose_panels(fit: Fit, options: PlotOptions) -> list[Panel]:
    """Return the panels that the options ask for, ready to be drawn.

    The positions of each layer have a `name`, a `rank` (0 for the most important row) and a
    `label`, which is blank for a row that gets none.
    """
    check_type(fit, Fit, "An ordination diagram", "ox.ca(community)")
    settings = with_defaults(PlotOptions, options)
    envfit = options.get("envfit")
    check_choice("site_scores", settings.site_scores, (None, "wa", "lc"))
    if envfit is not None:
        _adopt_view_of_envfit(fit, envfit, options, settings)
    if settings.uncertainty is not None:
        check_type(settings.uncertainty, Bootstrap, "uncertainty=", "ox.bootstrap(fit)")
        _check_same_fit(fit, settings.uncertainty.fit, "uncertainty")
    view = View(fit, settings.axes, settings.scaling, settings.alpha, settings.uncertainty)
    panels = view.panels(settings.site_scores)
    if _is_split(fit, settings):
        # Unless a scaling was asked for, traits and variables share the singular values equally.
        has_scaling = options.get("scaling") or settings.alpha is not None
        scaling = view.scaling if has_scaling else {"scaling": "symmetric"}
        panels = split_quadriplot(panels[0], view, scaling, settings.site_scores)
    if settings.species is not None:
        panels = with_named_species(panels, settings.species)
    if settings.titles is not None:
        panels = _with_titles(panels, settings.titles)
    site_columns = _site_columns(fit, options)
    if settings.panel is not None:
        if check_count("panel", settings.panel) > len(panels):
            raise InputError(f"There is no panel {settings.panel}: this fit has {len(panels)}.")
        panels = [panels[settings.panel - 1]]
    chosen = []
    for panel in panels:
        roles = _roles_to_show(panel, settings.show)
        layers = [layer for layer in panel.layers if layer.role in roles]
        if settings.new_sites is not None and "sites" in roles:
            layers.append(view.new_site_layer(settings.new_sites))
        if envfit is not None and _shows_scores(panel, view.positions(envfit.kind)):
            layers += _envfit_layers(envfit)
        has_variables = any(layer.role in ("env", "traits", "envfit") for layer in layers)
        is_busy = has_variables or panel.shares_scale or not site_columns.empty
        layers = [_select_rows(layer, settings, site_columns, is_busy) for layer in layers]
        layers = [layer for layer in layers if len(layer.positions)]
        chosen.append(dataclasses.replace(panel, layers=_stretch_arrows(layers)))
    return chosen


def _is_split(fit: Fit, settings: Any) -> bool:
    """Say whether a fit with traits gets three panels. With `show` or a single `ax` it has one."""
    has_one_ax = settings.ax is not None and not np.ndim(settings.ax)
    wants_one = settings.show is not None or (has_one_ax and settings.panel is None)
    return isinstance(fit, DoubleConstrainedFit) and not wants_one


def _with_titles(panels: list[Panel], titles: Any) -> list[Panel]:
    titles = np.atleast_1d(titles).tolist()
    if len(titles) != len(panels):
        raise InputError(
            f"titles needs one for each of the {len(panels)} panels, not {len(titles)}."
        )
    pairs = zip(panels, titles, strict=True)
    return [dataclasses.replace(panel, title=str(title)) for panel, title in pairs]


def _roles_to_show(panel: Panel, show: Any) -> list[str]:
    """Check the option `show` against a panel's layers, and return it as a list."""
    roles = list(dict.fromkeys(layer.role for layer in panel.layers))
    if show is None:
        return roles
    shown = np.atleast_1d(show).tolist()
    if not shown or not set(shown) <= set(roles):
        raise InputError(
            hint=f"`show=` takes some of {a_few(roles)} here, not {a_few(shown) or 'none'}."
        )
    return shown


def _shows_scores(panel: Panel, scores: pd.DataFrame) -> bool:
    """Say whether a panel's sites or species have these scores; of several, only one will."""
    first_axis = scores.to_numpy()[:, 0]
    return any(
        len(layer.xy) == len(first_axis) and np.allclose(layer.xy[:, 0], first_axis)
        for layer in panel.layers
    )


def _site_columns(fit: Fit, options: PlotOptions) -> pd.DataFrame:
    """Return each site's "group", "gradient", "marker", "path" and "visit", where asked for.

    The frame's `attrs["titles"]` holds the names of the user's variables, by option.
    """
    variables = _site_variables(fit, options)
    columns = pd.DataFrame(index=fit.sites.index)
    if "groups" in variables:
        most = _MOST_GROUPS_WITH_MARKERS if "markers" in variables else _MOST_GROUPS
        columns["group"] = _as_factor(variables["groups"], "groups", most)
    if "markers" in variables:
        columns["marker"] = _as_factor(variables["markers"], "markers", _MOST_MARKERS)
    if "gradient" in variables:
        columns["gradient"] = variables["gradient"].astype(float)
    if "paths" in variables:
        table_order = pd.Series(range(len(columns)), columns.index)
        order = variables.get("order", table_order).dropna()
        times = pd.Series(ranks(order, "order"), order.index).reindex(columns.index)
        columns["path"] = variables["paths"]
        columns["visit"] = times.groupby(variables["paths"], observed=True).rank("first")
    columns.attrs["titles"] = {
        option: values.name
        for option, values in variables.items()
        if values.name not in (option, None)
    }
    return columns


def _site_variables(fit: Fit, options: PlotOptions) -> dict[str, Any]:
    """Return, by option, a checked series for each option that gives the sites a value."""
    named_columns = _named_columns(fit, options.get("envfit"))
    variables: dict[str, Any] = {}
    for option in ("groups", "gradient", "markers", "paths", "order"):
        value = options.get(option)
        if value is not None:
            series = series_for(value, fit.sites, named_columns, option, gaps=True)
            variables[option] = series.set_axis(fit.sites.index)

    outlines = [option for option in ("ellipses", "hulls", "spiders") if options.get(option)]
    groups = variables.get("groups")
    if outlines and groups is None:
        raise InputError(hint=f"`{outlines[0]}=True` needs `groups=`.")
    is_continuous = groups is not None and _is_numeric(groups) and groups.nunique() > _FEW_VALUES
    if is_continuous and not outlines and "gradient" not in variables:
        variables["gradient"] = variables.pop("groups")
    if "order" in variables and "paths" not in variables:
        raise InputError(hint="`order=` orders the visits of subjects, so it needs `paths=`.")
    if "gradient" in variables and not _is_numeric(variables["gradient"]):
        raise InputError(hint="`gradient=` takes numbers; for a factor, use `groups=`.")
    return variables


def _named_columns(fit: Fit, envfit: EnvFit | None) -> pd.DataFrame | None:
    """Return the columns that an option may name: those of the fit's `env`, and of an envfit."""
    env = fit.env_model.frame
    if envfit is None or envfit.level == "species":
        return env
    fitted = envfit.variables.reindex(fit.sites.index)
    if env is None:
        return fitted
    env = env.set_axis(fit.sites.index)
    return env.join(fitted.drop(columns=env.columns, errors="ignore"))


def _is_numeric(values: "pd.Series[Any]") -> bool:
    """Say whether a series holds integers or floats."""
    return values.dtype.kind in "iuf"


def _as_factor(values: "pd.Series[Any]", option: str, most: int) -> "pd.Series[Any]":
    """Return an option's values as a factor, which may have at most `most` levels."""
    count = values.nunique()
    if count > most:
        raise InputError(
            f"{option} has {count} levels, but at most {most} can be told apart. Merge some levels."
        )
    return as_levels(values)


def _check_same_fit(fit: Fit, other: Fit, option: str) -> None:
    """Refuse a result whose fit has other sites, or another first eigenvalue, than `fit`."""
    eigenvalue = fit.on_host().eigenvalues[:1]
    other_eigenvalue = other.on_host().eigenvalues[:1]
    # The tolerance admits the same fit in single precision.
    if fit.sites != other.sites or not np.allclose(eigenvalue, other_eigenvalue, rtol=1e-4):
        raise InputError(
            f"{option}= was made for another fit. Compute it for the fit that is drawn."
        )


def _adopt_view_of_envfit(fit: Fit, envfit: EnvFit, options: PlotOptions, settings: Any) -> None:
    """Change `settings` to the axes and the scaling that the variables were fitted to."""
    check_type(envfit, EnvFit, "envfit=", "ox.envfit(fit, env)")
    _check_same_fit(fit, envfit.fit, "envfit")
    if not envfit.can_be_drawn:
        raise InputError(f"To be drawn, variables must be fitted to two axes, not {envfit.axes}.")
    required: dict[str, Any] = {
        "axes": envfit.axes if fit.n_axes > 1 else None,
        "scaling": envfit.scaling,
        "alpha": None,
        "site_scores": "lc" if envfit.kind.endswith("_lc") else "wa",
    }
    for name, value in required.items():
        asked: Any = options.get(name)
        if asked is not None and not np.array_equal(asked, value):
            raise InputError(
                f"The variables were fitted with {name}={value!r}, not {asked!r}. "
                f"Leave out {name} here."
            )
        setattr(settings, name, value)


def _envfit_layers(envfit: EnvFit) -> list[Layer]:
    """Return the centroids of an envfit's factors, and the arrows of its numeric variables."""

    def as_positions(table: pd.DataFrame) -> pd.DataFrame:
        # The added column of zeros is kept only if the table has a single axis.
        return table.assign(y=0.0).iloc[:, :2].set_axis(["x", "y"], axis=1)

    terms = envfit.places.loc[envfit.centroids.index, "term"].tolist()
    noun = "fitted traits" if envfit.level == "species" else "fitted variables"
    layers = [
        *centroid_layers("envfit", as_positions(envfit.centroids), terms),
        Layer("envfit", noun, as_positions(envfit.arrows), is_arrow=True),
    ]
    return [layer for layer in layers if len(layer.positions)]


def _select_rows(layer: Layer, settings: Any, site_columns: pd.DataFrame, is_busy: bool) -> Layer:
    """Rank a layer's rows, keep those that are to be drawn, and give the first ones a `label`.

    In a panel that `is_busy` with more important things, the sites get no labels by default.
    """
    table = layer.positions.copy()
    count = n_drawn = len(table)
    table["rank"] = np.argsort(np.argsort(-_lengths(layer), kind="stable"))
    if layer.role in ("sites", "new_sites"):
        has_labels = settings.label_sites
        if has_labels is None:
            has_labels = count <= _FEW_SITES and (not is_busy or layer.role == "new_sites")
        n_labelled = count if has_labels else 0
        if layer.role == "sites":
            table = table.join(site_columns)
            table.attrs = site_columns.attrs
    elif layer.role == "species":
        table["rank"], n_drawn, n_labelled = rank_species(layer, settings)
    else:
        n_labelled = _MOST_VARIABLES
        if layer.is_arrow:
            n_drawn = _MOST_VARIABLES
        elif layer.factor == site_columns.attrs["titles"].get("groups") and "group" in site_columns:
            # The sites are coloured by this very factor, so each centroid gets its group's colour.
            levels = site_columns["group"].cat.categories.map(as_text)
            table["group_number"] = levels.get_indexer(table["level"])

    used_up = ["weight", "goodness", "is_eligible", "is_named", "level"]
    table = table[table["rank"] < n_drawn].drop(columns=used_up, errors="ignore")
    if "name" not in table:
        table["name"] = table.index.map(str)
    is_labelled = (table["rank"] < n_labelled).to_numpy()
    table["label"] = ""
    table.loc[is_labelled, "label"] = shortened(table["name"][is_labelled].tolist())
    name = layer.name
    if n_drawn < count:
        name = f"{n_drawn:,} of {count:,} {name.replace('environment', 'variables')}"
    return dataclasses.replace(layer, positions=table, name=name)


def _lengths(layer: Layer) -> np.ndarray:
    """Return the distance of each point, or of each arrow's tip, from the origin."""
    return np.hypot(*layer.xy.T)


def _stretch_arrows(layers: list[Layer]) -> list[Layer]:
    """Stretch each set of arrows, so that its longest reaches about as far as the points do."""
    # A quantile, unlike the maximum, is not set by a few outlying points.
    reaches = [np.quantile(_lengths(layer), 0.97) for layer in layers if not layer.is_arrow]
    reach = max(reaches, default=0)
    stretched = []
    for layer in layers:
        if layer.is_arrow and reach and _lengths(layer).any():
            # The factor is rounded to two digits, so that the legend can give it exactly.
            stretch = float(f"{reach / _lengths(layer).max():.2g}")
            columns = stretch * layer.positions.filter(["x", "y", "error_x", "error_y"])
            positions = layer.positions.assign(**columns)
            layer = dataclasses.replace(layer, positions=positions, stretch=stretch)
        stretched.append(layer)
    return stretched
