"""Several series side by side, to show what each option is worth beside the first."""

from collections.abc import Iterator, Sequence

import numpy as np

from tdopf_jax._errors import InputError
from tdopf_jax._report.figures import BLUE, ORANGE, Plot, canvas, legend_above
from tdopf_jax._report.parts import Part, Table, Verdict, counted, printable
from tdopf_jax._report.series_figures import along_time
from tdopf_jax._report.series_summary import total_lines
from tdopf_jax._runs.reader import Run
from tdopf_jax._runs.series.totals import period_totals


class SideBySide:
    """Only the scenarios in which every run has a dispatch are added up."""

    def __init__(self, runs: Sequence[Run]) -> None:
        _require_alike(runs)
        self._runs = runs
        stems = [run.path.stem for run in runs]
        names = stems if len(set(stems)) == len(stems) else [str(run.path) for run in runs]
        self.names = [printable(name) for name in names]
        self._hours = runs[0].settings["hours_a_row"]
        self._counted = np.all([np.isfinite(run["cost"]) for run in runs], axis=0)
        if not self._counted.any():
            raise InputError("There is no scenario in which all of these runs have a dispatch.")
        self._totals = [period_totals(run.__getitem__, self._hours, self._counted) for run in runs]
        self._fuel_saved = np.array(
            [self._totals[0]["cost"] - each["cost"] for each in self._totals]
        )

    def summary(self) -> list[Part]:
        first = self.names[0]
        savings = [
            f"{name} {'saves' if saved >= 0 else 'costs'} ${abs(saved):,.0f}"
            for name, saved in zip(self.names[1:], self._fuel_saved[1:], strict=True)
        ]
        hours = self._totals[0]["hours"]
        text = f"In fuel over {hours:,g} hours, beside {first}: {'; '.join(savings)}."
        insecure = [np.count_nonzero(run["feasible"] == 0) for run in self._runs]
        if any(insecure):
            text += " Not all of these runs are feasible throughout, so see the table."
        parts: list[Part] = [Verdict.of(text)]
        if left_out := int(np.sum(~self._counted)):
            parts.append(
                f"The totals LEAVE OUT {counted(left_out, 'scenario')} in which some run has no "
                "dispatch."
            )
        lines = [
            total_lines(each, run.settings)
            for each, run in zip(self._totals, self._runs, strict=True)
        ]
        rows = [
            (name, *own.values(), f"{saved:,.0f}", f"{count * self._hours:,g}")
            for name, own, saved, count in zip(
                self.names, lines, self._fuel_saved, insecure, strict=True
            )
        ]
        return [
            *parts,
            Table("Totals", ("Run", *lines[0], "Fuel saved, $", "Hours not feasible"), rows),
        ]

    def plots(self) -> Iterator[Plot]:
        figure, axes = canvas(height=1.2 + 0.4 * len(self.names))
        saved = self._fuel_saved[1:]
        bars = axes.barh(range(len(saved)), saved, color=np.where(saved >= 0, BLUE, ORANGE))
        axes.bar_label(bars, [f"${each:,.0f}" for each in saved], padding=4)
        axes.set_yticks(range(len(saved)), self.names[1:])
        axes.invert_yaxis()
        axes.margins(x=0.12)
        axes.grid(axis="y", visible=False)
        axes.set_xlabel(f"Fuel saved beside {self.names[0]}, $")
        yield Plot("savings", "What each option saves over the whole period.", figure)

        figure, axes = canvas()
        first = self._runs[0]
        for name, run in zip(self.names[1:], self._runs[1:], strict=True):
            by_row = np.where(self._counted, first["cost"] - run["cost"], 0.0) * self._hours
            # A label that began with an underscore would be left out of the legend.
            axes.plot(np.cumsum(by_row), label=f" {name}")
        axes.set_ylabel("Fuel saved so far, $")
        legend_above(axes)
        along_time(axes, first.count, first.get("time"))
        yield Plot("savings_in_time", "When each option makes its saving.", figure)


def _require_alike(runs: Sequence[Run]) -> None:
    first = runs[0]
    for run in runs:
        if run.kind != "opf" or not run.complete:
            what = f"a run of {run.kind}" if run.complete else "unfinished"
            raise InputError(
                f"Only finished series of opf can be compared, and {run.path} is {what}."
            )
        if not run.settings.get("hours_a_row"):
            raise InputError(
                f"{run.path} has no totals to compare. Run it with times that are evenly spaced."
            )
        is_alike = (run.count, run.settings["hours_a_row"]) == (
            first.count,
            first.settings["hours_a_row"],
        )
        if not is_alike or not np.array_equal(run.get("time", ()), first.get("time", ())):
            raise InputError(f"{run.path} has other times than {first.path}.")
        if run.settings.get("minimise") != first.settings.get("minimise"):
            raise InputError(f"{run.path} minimises something else than {first.path}.")
