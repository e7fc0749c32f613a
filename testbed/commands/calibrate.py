"""`tpmppo calibrate`: fit a latency profile."""

import asyncio
import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer

from testbed.commands.engine_options import EngineApiKeyOption
from testbed.commands.options import JsonOption, http_url
from tpmppo.errors import InputError, TpmppoError, require_extra

if TYPE_CHECKING:
    from edge_node.latency.calibration.fit import Fit, Measurement


def calibrate(
    url: Annotated[
        str | None, typer.Option(callback=http_url, help="A running vLLM or llama.cpp server to measure.")
    ] = None,
    engine_api_key: EngineApiKeyOption = None,
    from_csv: Annotated[Path | None, typer.Option(help="A CSV file of benchmarks.")] = None,
    hardware: Annotated[str | None, typer.Option(help="Take the file's rows for this, such as A100.")] = None,
    model: Annotated[str | None, typer.Option(help="Likewise, such as Llama-2-7B.")] = None,
    framework: Annotated[str | None, typer.Option(help="Likewise, such as vLLM.")] = None,
    gpus: Annotated[int | None, typer.Option(min=1, help="Likewise; by default the fewest.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write the profile here, and a plot beside it.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a latency profile to a live engine, or to a CSV file of benchmarks."""
    from edge_node.latency.calibration import report
    from edge_node.latency.calibration.benchmark_file import read_benchmarks
    from edge_node.latency.calibration.fit import fit_profile

    wanted = {
        "hardware": hardware,
        "framework": framework,
        "model": model,
        "gpus": str(gpus) if gpus else None,
    }
    if out:
        _check_out(out, from_csv)
    if from_csv and not url:
        source, measurements = read_benchmarks(from_csv, wanted)
    elif url and not from_csv:
        if given := [f"--{field}" for field, value in wanted.items() if value]:
            raise InputError(f"{given[0]} picks rows of a CSV file. Leave it out with --url.")
        source, measurements = _measure(url, engine_api_key)
    else:
        raise InputError("Give either --url, to measure a running engine, or --from-csv.")

    fit = fit_profile(measurements, probed=bool(url))
    # Before saving, so that a path that cannot be written does not lose the measurements.
    typer.echo(json.dumps(report.as_json(source, fit), indent=2) if as_json else report.as_text(source, fit))
    if out:
        _save(out, source, fit)
    elif not as_json:
        typer.echo("\nAdd --out profile.toml to save this, with a plot.", err=True)


def _check_out(out: Path, from_csv: Path | None) -> None:
    with suppress(OSError):  # Saving will name any other fault of the path.
        if out.suffix.lower() == ".png" or out.is_dir():
            raise InputError("--out names the profile, not a folder or the plot. Try --out profile.toml.")
    if from_csv and out.resolve() == from_csv.resolve():
        raise InputError(f"--out would overwrite {from_csv}. Choose another path.")


def _measure(url: str, api_key: str | None) -> tuple[str, list["Measurement"]]:
    from edge_node.latency.calibration.probe import measure_url

    # Only the host and port, since a URL may hold a password.
    address = urlsplit(url).netloc.rpartition("@")[2]
    typer.echo(f"Timing batches on {address}...", err=True)
    return f"The engine at {address}", asyncio.run(measure_url(url, api_key))


def _save(out: Path, source: str, fit: "Fit") -> None:
    from edge_node.latency.calibration.profile_file import write_profile
    from edge_node.latency.calibration.report import summary, write_plot

    write_profile(out, fit.profile, summary(source, fit))
    try:
        require_extra("plot", "matplotlib")
    except TpmppoError as error:
        typer.echo(f"\nWrote {out}, but no plot. {error}", err=True)
        return
    write_plot(out.with_suffix(".png"), source, fit)
    typer.echo(f"\nWrote {out} and {out.with_suffix('.png')}.", err=True)
