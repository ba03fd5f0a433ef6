"""The progress bar and the lines above it, on standard error."""

import sys

from tqdm import tqdm


def say(*lines: str) -> None:
    for line in lines:
        tqdm.write(line, file=sys.stderr)


class Progress:
    """Long fits go first, so the time left comes from the plan and not from the rate so far."""

    def __init__(self, total: int, quiet: bool) -> None:
        self.failed, self.quiet = 0, quiet
        self.bar = tqdm(
            total=total,
            disable=quiet,
            mininterval=0.2 if sys.stderr.isatty() else 15.0,
            maxinterval=30.0,
            miniters=0,
            bar_format="{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} fits [{elapsed}{postfix}]",
        )

    def say(self, *lines: str) -> None:
        if not self.quiet:
            say(*lines)

    def advance(self, finished: int, failed: int) -> None:
        self.failed += failed
        self.bar.update(finished)

    def show(self, seconds_left: float) -> None:
        failures = f", {self.failed} failed" if self.failed else ""
        # Until a fit has finished, the times are the estimators' guesses for data of usual size.
        left = f"{tqdm.format_interval(seconds_left)} left" if self.bar.n else "timing the first"
        self.bar.set_postfix_str(f"{left}{failures}", refresh=False)
        self.bar.update(0)

    def close(self) -> None:
        self.bar.close()
