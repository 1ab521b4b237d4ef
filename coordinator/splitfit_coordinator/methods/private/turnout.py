"""On a fleet each noisy sum is over other devices, and has its noise from the keepers."""

from collections.abc import Iterator

from msgspec import Struct

from splitfit_core.job.rounds import Answer


class Turnout(Struct):
    heard: list[int] = []
    """How many devices were in each sum. The first counted the rows."""
    variances: dict[str, float] = {}
    """Of the noise in each step's latest sum, in multiples of what ε needs."""

    def note(self, answer: Answer) -> None:
        self.heard.append(len(answer.sites))
        self.variances[answer.asked.step] = answer.noise

    @property
    def growth(self) -> float:
        """The latest sum's rows over the first's, if the devices in both are alike in size."""
        return self.heard[-1] / self.heard[0]

    def warnings(self) -> Iterator[str]:
        fewest, most = min(self.heard), max(self.heard)
        count = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        yield (
            f"Each noisy sum was over {count} devices. A device weighs in the model by how many "
            "sweeps it answered."
        )
