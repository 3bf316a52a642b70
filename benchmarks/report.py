"""The results as Markdown tables, for the terminal and for docs/performance.md."""

from collections.abc import Iterator

from benchmarks import admin, deployment, jobs, one_pass, reading, stores
from benchmarks.fleet import COUNTS as FLEETS
from benchmarks.jobs import JOBS, MAIN, PEERS
from benchmarks.meter import Figures
from benchmarks.replicas import COUNTS as REPLICAS
from benchmarks.results import Results, cpu_us, peak_mib, rate
from benchmarks.steady import VARIANTS, WRITTEN

PROJECTED_RATE = 10_000_000
VIEWS = {"list": "list of keys", "search": "key search", "key": "one key", "fields": "one key's fields"}

Rows = Iterator[tuple[str, ...]]
"""A table's header row, followed by its other rows."""


def speed(results: Results) -> Rows:
    yield "job", "program", "records/s", "slowest to fastest run", "CPU µs/record", "peak MiB", "runs"
    for job in MAIN:
        for peer, label in PEERS.items():
            if (series := f"{job}/{peer}") in results:
                runs = results.runs(series)
                spread = f"{_thousands(min(map(rate, runs)))} to {_thousands(max(map(rate, runs)))}"
                cut = [run["seconds"] for run in runs if run.get("cut_off")]
                count = f"{len(runs)} ({len(cut)} cut off at {min(cut):.0f} s)" if cut else str(len(runs))
                typical, *cost = _speed_and_cost(results, series)
                yield job, label, typical, spread, *cost, count


def targets(results: Results) -> Rows:
    yield "job", "measure", "result", "target", "verdict"
    for job, other_job, peer, least in jobs.SPEED_TARGETS:
        ours, theirs = f"{job}/kreservoir", f"{other_job}/{peer}"
        if ours in results and theirs in results:
            ratio = results.median(ours, rate) / results.median(theirs, rate)
            other = PEERS[peer] if job == other_job else f"the job {other_job}"
            yield job, f"speed over {other}", f"{ratio:.2f}", f"at least {least:g}", _verdict(ratio >= least)
    for job, most in jobs.MEMORY_TARGETS_MIB.items():
        if (series := f"{job}/kreservoir") in results:
            peak = results.median(series, peak_mib)
            yield job, "peak memory", f"{peak:.0f} MiB", f"at most {most} MiB", _verdict(peak <= most)
    for series, (interval_s, share, figure, most) in jobs.DELAYS.items():
        if series in results:
            # A short delay proves nothing if the producer fell behind.
            loaded = results.median(series, lambda run: run["rate"] / run["asked_rate"]) >= 0.95
            seconds = results.median(series, f"{figure}_s")
            verdict = _verdict(seconds <= most) + ("" if loaded else ", under a lighter load")
            what = f"{figure} at a {interval_s} s interval and {share:.0%} of top speed"
            yield "delay", what, f"{seconds:.2f} s", f"at most {most:g} s", verdict
    if (series := "restore/many") in results:
        speed = results.median(series, lambda run: run["reservoirs"] / run["seconds"])
        least = jobs.RESTORE_TARGET_RATE
        yield "restore", "reservoirs/s", _thousands(speed), f"at least {least:,}", _verdict(speed >= least)
    if "idle" in results:
        cores, most = results.median("idle", "cores"), jobs.IDLE_TARGET_CORES
        yield "idle", "share of a core", f"{cores:.2%}", f"under {most:.0%}", _verdict(cores < most)
    bills = _bills(results)
    for variant, what, parts, most in jobs.BILL_TARGETS:
        if bill := bills.get(variant):
            ratio = sum(bill[part] for part in parts) / bill["input"]
            measure = f"{what} per byte read ({variant})"
            yield "steady", measure, f"{ratio:.2f}", f"at most {most:g}", _verdict(ratio <= most)
    others = (one_pass.targets, reading.targets, deployment.targets, _command_targets)
    for *cells, met in (row for rows in others for row in rows(results)):
        yield *cells, _verdict(met)


def variations(results: Results) -> Rows:
    yield "job", "program", "records/s", "CPU µs/record", "peak MiB", "input MB/s", "runs"
    for job in ("windows", "weights", "erasure", "large", "wide"):
        for peer in JOBS[job].peers:
            if (series := f"{job}/{peer}") in results:
                megabytes = results.median(series, rate) * JOBS[job].traffic.record_bytes / 1e6
                runs = str(len(results.runs(series)))
                yield job, PEERS[peer], *_speed_and_cost(results, series), f"{megabytes:.0f}", runs


def keys(results: Results) -> Rows:
    yield "keys", "seconds", "µs/key", "CPU µs/key", "peak MiB"
    for job in ("keys-100k", "keys-1m", "keys-10m"):
        if (series := f"{job}/kreservoir") in results:
            count, seconds, cpu_seconds, peak = (
                results.median(series, by) for by in ("reservoirs", "seconds", "cpu_seconds", peak_mib)
            )
            each_us = (f"{total / count * 1e6:,.0f}" for total in (seconds, cpu_seconds))
            yield f"{count:,.0f}", f"{seconds:.1f}", *each_us, f"{peak:.0f}"


def restore(results: Results) -> Rows:
    yield "reservoirs", "MB read", "seconds until ready", "MB/s", "reservoirs/s"
    if (series := "restore/many") in results:
        count, size, seconds = (
            results.median(series, by) for by in ("reservoirs", "restored_bytes", "seconds")
        )
        speeds = f"{size / 1e6 / seconds:.0f}", _thousands(count / seconds)
        yield f"{count:,.0f}", f"{size / 1e6:,.0f}", f"{seconds:.1f}", *speeds


def delay(results: Results) -> Rows:
    yield "`--interval`", "target records/s", "actual records/s", "median delay", "p99 delay", "longest delay"
    for series, (interval_s, *_) in jobs.DELAYS.items():
        if series in results:
            rates = (_thousands(results.median(series, by)) for by in ("asked_rate", "rate"))
            delays = (f"{results.median(series, by):.2f} s" for by in ("p50_s", "p99_s", "longest_s"))
            yield f"{interval_s} s", *rates, *delays


def shuffle(results: Results) -> Rows:
    yield "job", "bytes shuffled per input byte"
    for job, series in _shuffles(results):
        yield job, f"{results.median(series, lambda run: run['shuffled_bytes'] / run['input_bytes']):.2g}"


def replicas(results: Results) -> Rows:
    cost = "CPU µs/record", "peak MiB, largest replica", "peak MiB, total"
    yield "replicas", "seconds", "records/s", *cost, "busiest replica's share of records", "runs"
    for count, series in _counted(results, "replicas", REPLICAS):
        seconds, most_bytes = (results.median(series, by) for by in ("seconds", "most_bytes"))
        typical, cpu, peak = _speed_and_cost(results, series)
        share = results.median(series, lambda run: run["most_records"] / run["records"])
        runs = str(len(results.runs(series)))
        yield (
            str(count),
            f"{seconds:.1f}",
            typical,
            cpu,
            f"{most_bytes / 2**20:,.0f}",
            peak,
            f"{share:.0%}",
            runs,
        )


def fleet_bytes(results: Results) -> Rows:
    yield "replicas", *WRITTEN, "total kB/s", "kB/s per replica"
    for count, series in _counted(results, "fleet", FLEETS):
        parts = [_per_second(results, series, f"{part}_bytes") / 1000 for part in WRITTEN]
        yield str(count), *(f"{each:,.1f}" for each in (*parts, sum(parts), sum(parts) / count))


def fleet_requests(results: Results) -> Rows:
    kinds = "produce", "transaction", "admin"
    yield "replicas", *kinds, "total requests/s", "requests/s per replica"
    for count, series in _counted(results, "fleet", FLEETS):
        parts = [_per_second(results, series, f"{kind}_requests") for kind in kinds]
        yield str(count), *(f"{each:,.0f}" for each in (*parts, sum(parts), sum(parts) / count))


def projection(results: Results) -> Rows:
    yield "job", "replicas", "cores", "total memory, GiB", "shuffle MB/s"
    for job, shuffled in _shuffles(results):
        if (series := f"{job}/kreservoir") in results:
            replicas = -(-PROJECTED_RATE // results.median(series, rate))
            cores = results.median(series, cpu_us) * PROJECTED_RATE / 1e6
            memory_gib = replicas * results.median(series, peak_mib) / 1024
            megabytes = results.median(shuffled, lambda run: run["shuffled_bytes"] / run["records"]) / 1e6
            figures = replicas, cores, memory_gib, megabytes * PROJECTED_RATE
            yield job, *(f"{figure:,.0f}" for figure in figures)


def store(results: Results) -> Rows:
    yield "store", "updates/s", "CPU µs/update", "peak MiB", "disk MiB"
    for name in stores.STORES:
        if (series := f"stores/{name}") in results:
            disk_mib = results.median(series, "disk_bytes") / 2**20
            yield name, *_speed_and_cost(results, series), f"{disk_mib:,.0f}"


def idle(results: Results) -> Rows:
    yield "idle replica", "CPU use, as a share of one core"
    if "idle" in results:
        yield "1,000 keys, measured for 20 s", f"{results.median('idle', 'cores'):.2%}"


def steady(results: Results) -> Rows:
    yield "keys", "flags", "input", *WRITTEN, "internal topics / input", "all four topics / input"
    for variant, bill in _bills(results).items():
        count, flags = VARIANTS[variant]
        rates = (f"{bill[part] / 1000:,.{int(bill[part] < 10_000)}f} kB/s" for part in ("input", *WRITTEN))
        written = sum(bill[part] for part in WRITTEN)
        ratios = (f"{size / bill['input']:.2f}" for size in (written - bill["samples"], written))
        yield f"{count:,}", f"`{' '.join(flags)}`" if flags else "none", *rates, *ratios


def sample(results: Results) -> Rows:
    return one_pass.table(results)


def commands(results: Results) -> Rows:
    yield "command", "time", "peak memory"
    if "reading" in results:
        yield from list(reading.table(results))[1:]
    for command in admin.COMMANDS if "admin" in results else ():
        seconds, peak = (results.median("admin", f"{command}_{by}") for by in ("seconds", "bytes"))
        yield f"`{command}`", f"{seconds:.1f} s", f"{peak / 2**20:.0f} MiB"


def web(results: Results) -> Rows:
    yield "keys", "seconds to load", *VIEWS.values(), "peak MiB"
    for series in (each for each in ("web", "web-1m") if each in results):
        count, seconds, peak = (results.median(series, by) for by in ("keys", "load_seconds", peak_mib))
        views = (f"{results.median(series, f'{view}_ms'):.0f} ms" for view in VIEWS)
        yield f"{count:,.0f}", f"{seconds:.1f}", *views, f"{peak:.0f}"


TABLES = (
    speed,
    variations,
    keys,
    restore,
    delay,
    idle,
    steady,
    shuffle,
    replicas,
    fleet_bytes,
    fleet_requests,
    projection,
    deployment.deployment_speed,
    deployment.deployment_rest,
    deployment.deployment_delay,
    store,
    sample,
    commands,
    web,
)


def line(run: Figures) -> str:
    """Format the progress line that is printed when a run ends."""
    if "cpu_seconds" not in run:
        return ", ".join(f"{name} {round(value, 3):,}" for name, value in run.items())
    cost = f"{cpu_us(run):7.2f} µs CPU each {peak_mib(run):6.0f} MiB"
    return f"{rate(run):10,.0f} records/s {cost} {run['seconds']:6.1f} s{', cut off' * run.get('cut_off', 0)}"


def tables(results: Results) -> dict[str, str]:
    """Return each table as Markdown, by its name. A table that has no results is an empty string."""
    return {rows.__name__: _markdown(rows(results)) for rows in TABLES}


def text(results: Results) -> str:
    """Return the report for the terminal: every table that has results, and then the targets."""
    shown = [*tables(results).values(), _markdown(targets(results))]
    return "".join(f"\n{table}\n" for table in shown if table)


def _command_targets(results: Results) -> Iterator[tuple[str, str, str, str, bool]]:
    limits = [
        *((it, "admin", f"{it}_bytes", 2**20, admin.MOST_MIB, "MiB") for it in admin.COMMANDS),
        *((f"serve, {it}", "web", f"{it}_ms", 1, jobs.VIEW_TARGET_MS, "ms") for it in ("list", "key")),
        ("serve", "web-1m", "peak_bytes", 2**20, jobs.SERVE_TARGET_MIB, "MiB"),
    ]
    for command, series, figure, one, most, unit in limits:
        if series in results:
            result, at = (
                results.median(series, figure) / one,
                f"at {results.median(series, 'keys'):,.0f} keys",
            )
            measure = f"{'time' if unit == 'ms' else 'memory'} {at}"
            yield command, measure, f"{result:.0f} {unit}", f"under {most} {unit}", result < most


def _bills(results: Results) -> dict[str, Figures]:
    """Return the bytes a second that the job `steady` wrote, for each of its variants and topics."""
    if "steady" not in results:
        return {}
    seconds = results.median("steady", "seconds")
    return {
        variant: {
            it: results.median("steady", f"{variant}/{it}_bytes") / seconds for it in ("input", *WRITTEN)
        }
        for variant in VARIANTS
        if f"{variant}/input_bytes" in results.runs("steady")[0]
    }


def _counted(results: Results, part: str, counts: tuple[int, ...]) -> list[tuple[int, str]]:
    return [(count, series) for count in counts if (series := f"{part}/{count}") in results]


def _per_second(results: Results, series: str, figure: str) -> float:
    return results.median(series, lambda run: run[figure] / run["seconds"])


def _shuffles(results: Results) -> list[tuple[str, str]]:
    sources = {"few": "shuffle/few", "field": "shuffle/field", "many": "restore/many"}
    return [(job, series) for job, series in sources.items() if series in results]


def _speed_and_cost(results: Results, series: str) -> tuple[str, str, str]:
    typical, cpu, peak = (results.median(series, by) for by in (rate, cpu_us, peak_mib))
    return _thousands(typical), f"{cpu:.1f}", f"{peak:,.0f}"


def _thousands(number: float) -> str:
    return f"{round(number, -3 if number >= 10_000 else -1):,.0f}"


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _markdown(table: Rows) -> str:
    """Return an empty string if the table has only its header row."""
    heading, *rows = table
    widths = [max(3, *map(len, column)) for column in zip(heading, *rows, strict=True)]
    lines = [heading, ["-" * width for width in widths], *rows] if rows else []
    return "\n".join(f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in lines)
