"""Read a stream table, design its heat exchanger network, and draw the grid diagram.

    python -m examples.plant_wide_network [TABLE.csv] [SECONDS]

The table has the columns of `streams.csv`, which holds the aromatics plant of Linnhoff and Ahmad (1990). Temperatures
are in degrees Celsius, heat capacity flows in kW/K, film coefficients in kW/m2/K, and prices in dollars a year for each
kW. The superstructure is that of Yee and Grossmann (1990). The diagram is written to network.png.
"""

import csv
import math
import sys
from pathlib import Path
from typing import NamedTuple

import pyomo.environ as pyo

import pyomo_simpsa  # noqa: F401

TABLE = Path(__file__).with_name("streams.csv")
LEAST_APPROACH = 1.0
NEEDED = {"process": "capacity", "heating": "price", "cooling": "price"}  # beside the temperatures and the film


class Stream(NamedTuple):
    name: str
    supply: float
    target: float
    film: float
    capacity: float = 0.0
    price: float = 0.0

    @property
    def load(self):
        return self.capacity * abs(self.supply - self.target)


class Site(NamedTuple):
    hot: list
    cold: list
    heating: Stream
    cooling: Stream


def read_table(path=TABLE):
    streams = {kind: [] for kind in NEEDED}
    with open(path, encoding="utf-8-sig", newline="") as file:
        lines = csv.reader(file, skipinitialspace=True)
        columns = [title.strip().lower() for title in next(lines, [])]
        if missing := {"name", "kind", *Stream._fields} - set(columns):
            raise ValueError(f"The first line of {path} must name, between commas, {', '.join(sorted(missing))}.")
        for cells in lines:
            cells = [cell.strip() for cell in cells]
            place = f"{path}, line {lines.line_num}"
            if any(cells[len(columns) :]):
                raise ValueError(f"{place}: there are more values than columns. Write decimals with a point.")
            if any(cells):
                row = dict(zip(columns, cells, strict=False))
                kind = row.get("kind", "").lower()
                if kind not in NEEDED:
                    raise ValueError(f"{place}: the kind is {kind!r}, but must be one of {', '.join(NEEDED)}.")
                numbers = {key: number(row, key, place) for key in ("supply", "target", "film", NEEDED[kind])}
                streams[kind].append(Stream(row["name"], **numbers))
    return site_of(streams, path)


def number(row, column, place):
    try:
        value = float(row.get(column, ""))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (column in ("film", "capacity") and value <= 0):
        raise ValueError(f"{place}: {row.get(column, '')!r} is no valid {column}.")
    return value


def site_of(streams, path):
    hot = [stream for stream in streams["process"] if stream.supply > stream.target]
    cold = [stream for stream in streams["process"] if stream.supply < stream.target]
    if len({stream.name for stream in hot + cold}) < len(streams["process"]):
        raise ValueError(
            f"Each process stream in {path} needs its own name, and a target that differs from its supply."
        )
    if not (hot and cold and len(streams["heating"]) == len(streams["cooling"]) == 1):
        raise ValueError(f"{path} needs hot and cold process streams, one heating utility and one cooling utility.")
    return Site(hot, cold, *streams["heating"], *streams["cooling"])


def exchanger_cost(area):
    return 70 * area


def build(site=None, stages=4, fixed_charge=2000, cost_of=exchanger_cost):
    site = site or read_table()
    hot = {stream.name: stream for stream in site.hot}
    cold = {stream.name: stream for stream in site.cold}
    streams = hot | cold
    widest = max(stream.supply for stream in (*site.hot, site.heating))
    widest -= min(stream.supply for stream in (*site.cold, site.cooling))

    m = pyo.ConcreteModel("plant-wide network")
    m.streams = pyo.Set(initialize=list(streams))
    m.stages = pyo.RangeSet(0, stages - 1)  # stage k lies between places k and k + 1; place 0 is the hot end
    m.places = pyo.RangeSet(0, stages)
    m.matches = pyo.Set(initialize=[(h, c, k) for h in hot for c in cold for k in m.stages])
    m.temperature = t = pyo.Var(m.streams, m.places, bounds=lambda _, s, k: tuple(sorted(streams[s][1:3])))
    m.duty = pyo.Var(m.matches, domain=pyo.NonNegativeReals)
    m.exists = pyo.Var(m.matches, domain=pyo.Binary)
    m.approach = pyo.Var(list(hot), list(cold), m.places, bounds=(LEAST_APPROACH, widest))
    m.utility = pyo.Var(m.streams, domain=pyo.NonNegativeReals)
    m.has_utility = pyo.Var(m.streams, domain=pyo.Binary)
    m.utility_approach = pyo.Var(m.streams, [0, 1], bounds=(LEAST_APPROACH, widest))
    for s, stream in streams.items():
        t[s, 0 if s in hot else stages].fix(stream.supply)

    @m.Constraint(m.streams, m.stages)
    def stage_balance(m, s, k):
        duties = (m.duty[s, c, k] for c in cold) if s in hot else (m.duty[h, s, k] for h in hot)
        return streams[s].capacity * (t[s, k] - t[s, k + 1]) == sum(duties)

    @m.Constraint(m.streams)
    def utility_balance(m, s):
        rest = t[s, stages] - streams[s].target if s in hot else streams[s].target - t[s, 0]
        return m.utility[s] == streams[s].capacity * rest

    @m.Constraint(m.matches, [0, 1])
    def driving_force(m, h, c, k, end):
        return m.approach[h, c, k + end] <= t[h, k + end] - t[c, k + end] + 2 * widest * (1 - m.exists[h, c, k])

    @m.Constraint(m.streams, [0, 1])
    def utility_driving_force(m, s, end):
        if s in hot:
            differences = t[s, stages] - site.cooling.target, streams[s].target - site.cooling.supply
        else:
            differences = site.heating.target - t[s, 0], site.heating.supply - streams[s].target
        return m.utility_approach[s, end] <= differences[end] + 2 * widest * (1 - m.has_utility[s])

    @m.Constraint(m.matches)
    def duty_if_exists(m, h, c, k):
        return m.duty[h, c, k] <= min(hot[h].load, cold[c].load) * m.exists[h, c, k]

    m.utility_if_exists = pyo.Constraint(
        m.streams, rule=lambda m, s: m.utility[s] <= streams[s].load * m.has_utility[s]
    )

    def unit(exists, duty, first, second, one_end, other_end):
        mean_difference = (one_end * other_end * (one_end + other_end) / 2) ** (1 / 3)  # Chen's approximation
        return fixed_charge * exists + cost_of(duty * (1 / first.film + 1 / second.film) / mean_difference)

    costs = [
        unit(m.exists[h, c, k], m.duty[h, c, k], hot[h], cold[c], m.approach[h, c, k], m.approach[h, c, k + 1])
        for h, c, k in m.matches
    ]
    for s, stream in streams.items():
        utility = site.cooling if s in hot else site.heating
        costs.append(unit(m.has_utility[s], m.utility[s], stream, utility, *m.utility_approach[s, :]))
        costs.append(utility.price * m.utility[s])
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def draw(m, site):
    """Hot streams run to the right, and cold ones to the left. The matches within a stage are in parallel."""
    from matplotlib.figure import Figure

    streams = [*site.hot, *site.cold]
    height = {stream.name: -k for k, stream in enumerate(streams)}
    figure = Figure(figsize=(12, 1.5 + 0.6 * len(streams)), layout="tight")
    axes = figure.subplots()
    axes.set_title(f"{pyo.value(m.cost):,.0f} dollars a year. Duties are in kW.")
    axes.set_axis_off()
    place = 0
    for k in m.stages:
        matches = [match for match in m.matches if match[2] == k and m.exists[match].value]
        for h, c, _ in matches:
            place += 1
            axes.plot([place, place], [height[h], height[c]], "-o", color="black", markerfacecolor="white", zorder=3)
            axes.text(place, height[c] - 0.2, f"{m.duty[h, c, k].value:,.0f}", ha="center", va="top", fontsize=8)
        if matches:
            axes.axvline(place + 0.5, color="silver", linestyle=":")
    for stream in streams:
        is_hot = stream in site.hot
        colour = "firebrick" if is_hot else "steelblue"
        y = height[stream.name]
        start, end = (-0.7, place + 1.7) if is_hot else (place + 1.7, -0.7)
        axes.annotate("", (end, y), (start, y), arrowprops={"arrowstyle": "->", "color": colour})
        axes.text(-0.8, y, f"{stream.name}  {max(stream.supply, stream.target):g}", ha="right", va="center")
        axes.text(place + 1.8, y, f"{min(stream.supply, stream.target):g}", va="center")
        if m.has_utility[stream.name].value:
            x = place + 1 if is_hot else 0
            axes.text(
                x, y, "C" if is_hot else "H", ha="center", va="center", bbox={"boxstyle": "circle", "fc": "white"}
            )
            axes.text(x, y - 0.27, f"{m.utility[stream.name].value:,.0f}", ha="center", va="top", fontsize=8)
    axes.set(xlim=(-1.7, place + 2.3), ylim=(-len(streams) + 0.3, 0.5))
    return figure


def main(table=TABLE, seconds=3):
    site = read_table(table)
    m = build(site)
    results = pyo.SolverFactory("msimpsa").solve(m, timelimit=float(seconds))
    print(results.solver.message)
    if results.solver.objective is not None:
        for h, c, k in m.matches:
            if m.exists[h, c, k].value:
                print(f"stage {k + 1}: {h} heats {c} with {m.duty[h, c, k].value:,.0f} kW")
        draw(m, site).savefig("network.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
