"""The entry point: arguments in, one clear message out if anything is wrong."""

import logging
import os
import re
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from jointpp.cli.compatibility import help_as_text
from jointpp.cli.configs import SAVED, as_yaml, with_users_config
from jointpp.cli.console import say, tolerate_any_text
from jointpp.cli.output import staged
from jointpp.cli.overrides import as_literal, family_by_response, quote, with_new_options
from jointpp.cli.sweeps import Run, compare
from jointpp.cli.validation import unknown_option, validated
from jointpp.errors import InputError, suggestion
from jointpp.writing import write_atomically

MISTAKE, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_converged: list[bool] = []
_swept: list[Run] = []


@hydra.main(config_path="pkg://jointpp.conf", config_name="config", version_base="1.3")
def _job(config: DictConfig) -> None:
    job = HydraConfig.get()
    try:
        settings = validated(config, list(job.overrides.task), job.runtime.choices.get("data") == SAVED)
        folder, changes = Path(settings["output"]).expanduser(), {}
        if job.mode == RunMode.MULTIRUN:
            os.chdir(job.runtime.cwd)  # hydra.job.chdir would put the results in the scratch folder
            folder /= str(job.job.num)
            changes["output"] = str(folder)
            say(f"\n== Run {job.job.num}: {' '.join(job.overrides.task)}")
        with staged(folder) as stage:
            from jointpp.cli.tasks import run  # this imports torch, which takes seconds

            write_atomically(stage / "config.yaml", as_yaml(config, **changes).encode())
            converged, headline = run(settings, stage, folder)
        _converged.append(converged)
        if job.mode == RunMode.MULTIRUN:
            _swept.append(Run(folder, list(job.overrides.task), headline))
    except InputError as error:
        _stop(str(error))  # here, because Hydra would go on with the rest of a sweep first


def main() -> None:
    sweeping = bool({"-m", "--multirun"} & set(sys.argv))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra's errors reach the handlers below
    os.environ["MPLBACKEND"] = "agg"  # the report needs no screen, and a notebook's back end may not be installed
    tolerate_any_text()
    logging.getLogger("jointpp").setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: say(f"Note: {message}", aside=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _converged.clear()
    _swept.clear()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            # A sweep's own records, which are not wanted, go to scratch.
            words = [*_for_hydra(sys.argv[1:], sweeping), f"hydra.sweep.dir={as_literal(scratch)}"]
            with help_as_text(), with_users_config(words) as sys.argv[1:]:
                _job()
            if _swept:
                compare(_swept)
        except InputError as error:
            _stop(str(error))
        except (HydraException, OmegaConfBaseException) as error:
            _stop(_explain(error))
        except KeyboardInterrupt:
            _stop("Interrupted. Earlier results are untouched, and a study resumes when run again.", INTERRUPTED)
    sys.exit(0 if all(_converged) else NOT_CONVERGED)


def _for_hydra(words: list[str], sweeping: bool) -> list[str]:
    """Return the command's arguments as Hydra needs them, with the overrides quoted and together."""
    words = [rewritten for word in words for rewritten in family_by_response(word)]
    overrides = [quote(word, sweeping) for word in words if "=" in word and not word.startswith("-")]
    if empty := [word for word in overrides if re.fullmatch(r"\w+=null", word)]:
        raise InputError(f"{empty[0]} is not a value. Leave the option out to use its default.")
    return [*(word for word in words if "=" not in word or word.startswith("-")), *with_new_options(overrides)]


def _explain(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.partition("/")
        return f"{group} must be one of {', '.join(error.options)}; got {name!r}.{suggestion(name, error.options)}"
    if unknown := re.match(r"Could not override '([^']+)'", str(error)):
        return unknown_option(unknown[1])
    override = getattr(error, "override", None)
    return (f"Cannot read {override!r} as OPTION=VALUE: " if override else "") + str(error).split("\nSee https")[0]


def _stop(message: str, code: int = MISTAKE) -> None:
    say(f"jointpp: {message}", aside=True)
    sys.exit(code)
