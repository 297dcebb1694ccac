"""What `apply` was asked to do. `dataclasses.asdict` gives JSON, from which a job can make it again."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Request:
    """The arguments of the command.

    Attributes:
        directory: The finished run.
        files: The catalogues, each of which takes the place of the run's first data file.
        to: The table, if one is to be written.
        randoms: For each file of randoms that the run reads, a list with one for each catalogue.
        others: The same for each further data file that the run reads, such as a second sample or region.
        shifted: The folder for the shifted catalogues, if they are wanted.
        convention: How randoms are shifted: "recsym" or "reciso".
        standard: Whether the BAO are also fitted after standard reconstruction, and without any.
        truth: The true values of some estimates, about which the pulls are then taken.
        names: The catalogues as the user wrote them, which is how the table names them.
    """

    directory: str
    files: Sequence[str]
    to: str | None = None
    randoms: Sequence[Sequence[str]] = ()
    others: Sequence[Sequence[str]] = ()
    shifted: str | None = None
    convention: str = "recsym"
    standard: bool = False
    truth: Mapping[str, float] = field(default_factory=dict)
    names: Sequence[str] = ()

    def absolute(self) -> "Request":
        """With paths that hold in any working directory."""

        def whole(paths: Sequence[str]) -> list[str]:
            return [os.path.abspath(path) for path in paths]

        return replace(
            self,
            directory=os.path.abspath(self.directory),
            files=whole(self.files),
            to=self.to and os.path.abspath(self.to),
            randoms=[whole(paths) for paths in self.randoms],
            others=[whole(paths) for paths in self.others],
            shifted=self.shifted and os.path.abspath(self.shifted),
            names=list(self.names or self.files),
        )
