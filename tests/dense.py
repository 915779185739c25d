"""A whole run in plain dense algebra, written from the manual, for two fields on a ring.

A state is a vector of `u` and then `v`. Nothing comes from the package but its random draws. What
the estimators learn is read from the run, and only its use is checked here.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from da_pipeline.analysis.update import random_rotation
from da_pipeline.randomness import stream
from tests import textbook

SITES, STEP = 8, 3  # the step is in hours
SITE_OF, FIELD_OF = np.tile(np.arange(SITES), 2), np.repeat(["u", "v"], SITES)
_SHIFT = np.roll(np.eye(SITES), 1, axis=0)
MODEL = np.kron([[0.95, 0.2], [-0.1, 0.9]], 0.7 * np.eye(SITES) + 0.3 * _SHIFT)


def distance(a, b):
    return np.abs((np.asarray(a) - b + SITES / 2) % SITES - SITES / 2)


def anomalies(members):
    return members - members.mean(axis=0)


def spread(members):
    return members.std(axis=0, ddof=1)


def _ratio(a, b):
    """Members that were all clipped to a bound have no spread."""
    return a / np.where(b > 0, b, 1)


def in_space(rows):
    """The matrix that interpolates a state to these reports."""
    hats = np.maximum(1 - distance(SITE_OF, rows.site.to_numpy()[:, None]), 0)
    return hats * (rows.variable.to_numpy()[:, None] == FIELD_OF)


def in_time(trajectories, hours, rows, at):
    """H of (member, time, state), with each report taken at the hour `at`."""
    shares = np.array([np.interp(at, hours, own) for own in np.eye(len(hours))])
    return np.einsum("kts,os,to->ko", trajectories, in_space(rows), shares)


class Window:
    """One analysis. `background` is (member, time, state), at these `hours`."""

    def __init__(self, case, hour, hours, background, rows, factors, is_first_pass=True):
        self.case, self.options, self.hour, self.hours = case, case.analysis, hour, list(hours)
        self.background, self.factors, self.time = background, factors, case.microseconds(hour)
        self.inflation = self.options.get("inflation", {}) if is_first_pass else {}
        self.hybrid = self.options.get("hybrid")
        self.is_blended = bool(self.hybrid) and "method" not in self.hybrid
        self.rows = self.screened(rows) if is_first_pass else rows
        self.used = self.rows[self.rows.status == "assimilated"]

    def observe(self, rows):
        timing, own = self.options.get("timing", "4d"), rows.hour.to_numpy()
        at_own, together = (
            in_time(self.background, self.hours, rows, at) for at in (own, 0 * own + self.hour)
        )
        if timing == "fgat":
            return at_own.mean(axis=0) + anomalies(together)
        return at_own if timing == "4d" else together

    def factor_at(self, sites):
        return self.factors[np.rint(sites).astype(int) % SITES]

    def root(self, members, static, factors):
        """Columns whose product with themselves is the covariance that the filter uses."""
        own = anomalies(members).T / np.sqrt(len(members) - 1)
        if self.is_blended:
            share, scale = self.hybrid["weight"], self.hybrid["scale"]
            other = anomalies(static).T * np.sqrt(share * scale / (len(static) - 1))
            own = np.hstack([np.sqrt(1 - share) * own, other])
        return own * np.sqrt(factors)[:, None]

    def without_outliers(self, rows):
        sigmas = self.options.get("screening", {}).get("outlier_sigmas", np.inf)
        observed, static = self.observe(rows), self.case.climate @ in_space(rows).T
        variance = (self.root(observed, static, self.factor_at(rows.site.to_numpy())) ** 2).sum(1)
        misses = rows.value - rows.bias - observed.mean(axis=0)
        is_far = misses.abs() > sigmas * np.sqrt(variance + rows.error_std**2)
        return rows.assign(
            status=rows.status.mask(is_far & (rows.status == "assimilated"), "outlier")
        )

    def screened(self, rows):
        rows, parts = self.without_outliers(rows), []
        for number, source in enumerate(self.case.sources):
            own, means = rows[rows.source == number].copy(), []
            if bins := source.get("superob"):
                offered = own[~own.is_withheld]
                for _, group in offered.groupby(
                    ["variable", offered.site // bins["size"]], sort=False
                ):
                    if len(group := group[group.status == "assimilated"]) > 1:
                        own.loc[group.index, "status"] = "averaged"
                        means.append(self.mean_of(group, bins["error_correlation"]))
            parts += [own, self.without_outliers(pd.DataFrame(means))] if means else [own]
        return pd.concat(parts, ignore_index=True)

    @staticmethod
    def mean_of(group, correlation):
        errors = group.error_std.to_numpy()
        weights = errors**-2 / (errors**-2).sum()
        covariance = np.outer(errors, errors) * (
            correlation + (1 - correlation) * np.eye(len(group))
        )
        mean = group.iloc[0].copy()
        for name in ("site", "hour", "value"):
            mean[name] = weights @ group[name]
        mean["error_std"] = np.sqrt(weights @ covariance @ weights)
        return mean

    def tapers(self, site, field, shortened=1):
        """The taper of each assimilated report, for a field at a site."""
        tapers, fractions = np.zeros((2, len(self.used)))
        for number, source in enumerate(self.case.sources):
            reach = self.options["localization"] | source.get("localization", {})
            own = (self.used.source == number).to_numpy() & (field in source.get("updates", "uv"))
            apart, cutoff = distance(self.used.site, site)[own], reach["cutoff"] / shortened
            tapers[own] = getattr(textbook, reach.get("taper", "gaspari_cohn"))(apart, cutoff)
            fractions[own] = apart / cutoff
        limit = self.options["localization"].get("max_observations", len(tapers))
        tapers[np.lexsort([fractions, -tapers])[limit:]] = 0
        return tapers

    def decorrelation(self):
        rows, correlations = self.used, np.eye(len(self.used))
        for number, source in enumerate(self.case.sources):
            if options := source.get("error_correlation"):
                keys = (rows.station + rows.variable).where(rows.source == number).to_numpy()
                hours, is_own = rows.hour.to_numpy(), (rows.source == number).to_numpy()
                joined = (keys[:, None] == keys) & is_own & ~np.eye(len(rows), dtype=bool)
                correlations += joined * options["share"] * np.exp(-abs(hours[:, None] - hours) / 3)
        values, vectors = np.linalg.eigh(correlations)
        errors = rows.error_std.to_numpy()
        return errors[:, None] * (vectors / np.sqrt(values) @ vectors.T) / errors

    def innovations(self):
        rows, mixing = self.used, self.decorrelation()
        observed, factors = self.observe(rows), self.factor_at(rows.site.to_numpy())
        static, errors = self.case.climate @ in_space(rows).T, rows.error_std.to_numpy()
        draws = stream(0, "perturbed observations", self.time).normal(size=observed.shape)
        return SimpleNamespace(
            perturbations=anomalies(observed) * np.sqrt(factors) @ mixing.T,
            root=mixing @ self.root(observed, static, factors),
            static=anomalies(static) @ mixing.T,
            departures=mixing @ ((rows.value - rows.bias).to_numpy() - observed.mean(axis=0)),
            noise=anomalies(draws) * errors,
            errors=errors,
        )

    def filtered(self, members, static, factor, site, field, seen):
        """The filter's analysis of (member, row), all at one site and of one field."""
        name, tapers = self.options.get("filter", "letkf"), self.tapers(site, field)
        wide = members.mean(axis=0) + np.sqrt(factor) * anomalies(members)
        if name == "ensrf":
            between = np.array([self.tapers(own, field) for own in self.used.site]).T
            allowed = np.diag(between) > 0
            chosen = seen.perturbations[:, allowed], seen.departures[allowed], seen.errors[allowed]
            each = np.repeat(tapers[allowed, None], wide.shape[1], axis=1)
            return textbook.ensrf(wide, *chosen, each, between[np.ix_(allowed, allowed)])
        if name == "letkf" and not self.is_blended:
            return textbook.letkf(wide, seen.perturbations, seen.departures, seen.errors, tapers)
        scale = np.sqrt(tapers) / seen.errors
        observed_root = seen.root * scale[:, None]
        cross = self.root(members, static, np.full(members.shape[1], factor)) @ observed_root.T
        values, vectors = np.linalg.eigh(observed_root @ observed_root.T + np.eye(len(scale)))
        gain, reduced = (
            cross @ (vectors / own) @ vectors.T * scale for own in (values, values + values**0.5)
        )
        if name == "enkf":
            return wide + (seen.departures + seen.noise - seen.perturbations) @ gain.T
        return wide + gain @ seen.departures - seen.perturbations @ reduced.T

    def static_step(self, static, site, field, seen):
        """The second half of the hybrid gain."""
        residuals = seen.departures.copy()
        for row, own in enumerate(self.used.site):
            column = seen.perturbations[:, [row]]
            residuals[row] -= self.filtered(column, column, 1, own, field, seen).mean()
        size = np.sqrt(self.hybrid["scale"])
        own = size * anomalies(static), size * seen.static, residuals, seen.errors
        return self.hybrid["weight"] * textbook.letkf(*own, self.tapers(site, field)).mean(axis=0)

    def analysis(self, background=None):
        """Analyse every time of the background, or of other members with the same weights."""
        background = self.background if background is None else background
        seen, result = self.innovations(), np.empty(background.shape)
        every = self.options.get("weights_every", 1)
        nodes = np.unique([*range(0, SITES, every), SITES - 1])
        for index, (site, field) in enumerate(zip(SITE_OF, FIELD_OF, strict=True)):
            members, factor = background[:, :, index], self.factors[site]
            static = np.repeat(self.case.climate[:, [index]], members.shape[1], axis=1)
            shares = [np.interp(site, nodes, own) for own in np.eye(len(nodes))]
            own = sum(
                share * self.filtered(members, static, factor, node, field, seen)
                for node, share in zip(nodes, shares, strict=True)
                if share
            )
            if self.hybrid and not self.is_blended:
                own = own + self.static_step(static, site, field, seen)
            if recentre := self.options.get("recentre"):
                now = self.hours.index(self.hour)
                gap = self.case.outside[self.hour][index] - own[:, now].mean()
                own[:, now] += recentre["weight"] * gap
            result[:, :, index] = self.finished(own, members, factor, site, field)
        return result

    def finished(self, analysed, members, factor, site, field):
        mean, own, before = analysed.mean(axis=0), anomalies(analysed), spread(members)
        own += self.inflation.get("rtpp", 0) * (np.sqrt(factor) * anomalies(members) - own)
        own *= 1 + self.inflation.get("rtps", 0) * (
            np.sqrt(factor) * _ratio(before, spread(own)) - 1
        )
        if self.inflation.get("where") == "observed" and factor > 1:
            share = self.tapers(site, field, 4).max(initial=0) * (field in self.case.observed)
            own *= np.minimum(_ratio(before, spread(own)) * np.sqrt(1 + share * (factor - 1)), 1)
        if self.options.get("rotate"):
            own = random_rotation(len(own), stream(0, "rotation", self.time)) @ own
        return np.maximum(mean + own, lowest(self.options, field))

    def misfit(self):
        misses = self.used.value - self.used.bias - self.observe(self.used).mean(axis=0)
        return ((misses / self.used.error_std) ** 2).sum()


def lowest(options, field):
    return options.get("bounds", {}).get(field, {}).get("min", -np.inf)


def reports_of(case, hour, learnt):
    """A window's reports, once they are withheld, thinned, and corrected by what was `learnt`."""
    parts = []
    for number, (source, table) in enumerate(zip(case.sources, case.tables, strict=True)):
        is_withheld = table.index % source.get("withhold", {}).get("every", np.nan) == 0
        rows = table.assign(source=number, is_withheld=is_withheld)
        rows = rows.assign(status=np.where(is_withheld, "monitored", "assimilated"))
        rows = rows[(rows.hour > hour - 6) & (rows.hour <= hour)].copy()
        if bins := source.get("thin"):
            ranked = rows[~rows.is_withheld].assign(age=hour - rows.hour)
            ranked = ranked.sort_values(["error_std", "age"], kind="stable")
            repeats = ranked.assign(bin=ranked.site // bins["size"]).duplicated(["variable", "bin"])
            rows.loc[repeats.index[repeats], "status"] = "thinned"
        labels = source["name"] + "/" + rows.variable
        rows["error_std"] *= np.sqrt([learnt.error_factors.get(label, 1) for label in labels])
        parts.append(rows.assign(bias=[learnt.biases.get(label, 0.0) for label in labels]))
    return pd.concat(parts, ignore_index=True)


def additive_noise(case, hour):
    options = case.analysis.get("inflation", {}).get("additive")
    if not options:
        return np.zeros(case.start.shape)
    random = stream(0, "additive", case.microseconds(hour))
    chosen = random.choice(np.arange(len(case.climate)), len(case.start), replace=False)
    return options["scale"] * anomalies(case.climate[chosen])


def offline_run(case, learnt_before):
    """Yield each window's analysis as (member, state), no smoothed one, and its reports."""
    for hour in case.analysis_hours:
        learnt = learnt_before(hour)
        background = case.members + additive_noise(case, hour)[:, None]
        rows = reports_of(case, hour, learnt)
        window = Window(case, hour, case.member_hours, background, rows, learnt.factors)
        yield window.analysis()[:, window.hours.index(hour)], None, window.rows


def trajectories(start):
    return np.stack([start, start @ MODEL.T, start @ MODEL.T @ MODEL.T], axis=1)


def cycled_run(case, learnt_before):
    """Yield each window's analysis, the smoothed state at its start, and its reports."""
    options, start, bias = case.analysis, case.start, np.zeros(2 * SITES)
    shares, scheme = np.array([0, 0.5, 1])[:, None], options.get("model_bias", {})
    for hour in case.analysis_hours:
        learnt, hours = learnt_before(hour), [hour - 6, hour - 3, hour]
        rows, noise = reports_of(case, hour, learnt), additive_noise(case, hour)[:, None] * shares
        raw, bias = trajectories(start), bias * scheme.get("persistence", 1)
        if scheme.get("method") == "dee_da_silva":
            trial = Window(case, hour, hours, raw - shares * bias + noise, rows, learnt.factors)
            trial.factors = learnt.factors * (1 + scheme["gain"])
            increment = (trial.analysis() - trial.background)[:, -1].mean(axis=0)
            bias = bias - scheme["gain"] / (1 + scheme["gain"]) * increment
        first = Window(case, hour, hours, raw - shares * bias + noise, rows, learnt.factors)
        analysis = _after_any_loop(first, raw - shares * bias, -shares * bias, noise)
        start = analysis[:, -1]
        if options.get("incremental_update"):
            start = _steered(options, raw, analysis)
        if scheme.get("method") == "simplified":
            bias = bias - scheme["gain"] * (analysis - first.background)[:, -1].mean(axis=0)
        yield start, analysis[:, 0], first.rows


def _after_any_loop(first, without_noise, correction, noise):
    options, window, analysis = first.options, first, first.analysis()
    loop = options.get("running_in_place") or options.get("outer_loop") or {"max_passes": 1}
    for _ in range(1, loop["max_passes"]):
        if "running_in_place" in options:
            background = trajectories(analysis[:, 0]) + correction + noise
        else:
            guide = window.analysis(without_noise)
            centre = trajectories(analysis[:, 0].mean(axis=0, keepdims=True)) + correction
            shift = centre - guide.mean(axis=0)
            background, without_noise = analysis + shift, guide + shift
        again = Window(
            first.case, first.hour, first.hours, background, first.rows, np.ones(SITES), False
        )
        if again.misfit() >= (1 - loop["min_gain"]) * window.misfit():
            break
        window, analysis = again, again.analysis()
    return analysis


def _steered(options, raw, analysis):
    inflation, bounds = options.get("inflation", {}), [lowest(options, own) for own in FIELD_OF]
    increments = analysis - raw
    halfway = np.maximum(raw[:, 1] + increments[:, 1] / 2, bounds)
    end = halfway @ MODEL.T + increments[:, 2] / 2
    if {"additive", "rtps", "where", "model_bias", "hybrid"} & {*inflation, *options}:
        end += (analysis[:, 2] - analysis[:, 1] @ MODEL.T) / 2
    return np.maximum(end, bounds)
