"""Which of a job's parts are solved here and now, and the account of those that another run or rank solved."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..solve import Result
from ._canvas import Canvas, Piece
from ._fit import Fit
from ._job import Job
from ._memory import give_back
from ._request import Request
from ._solving import Stopped

Solver = Callable[[Any, str], tuple[Result, Fit]]  # of a part, with a label for the progress bar


@dataclass
class Account:
    """How some parts ended."""

    results: list[Result] = field(default_factory=list)
    fits: list[Fit] = field(default_factory=list)

    @property
    def is_stopped(self) -> bool:
        return any(result.reason == "stopped" for result in self.results)

    def solve(self, parts: Sequence[Any], solver: Solver, label: str = "solving") -> "Account":
        for number, part in enumerate(parts, 1):
            result, fit = solver(part, label + f" part {number} of {len(parts)}" * (len(parts) > 1))
            self.results.append(result)
            self.fits.append(fit)
            if result.reason == "stopped":
                break
        return self


class Ledger:
    """For a job that is solved whole, by one process."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def settled(self, request: Request) -> Request:
        """With the settings that work on this job has already used."""
        return request

    def solve(self, solver: Solver, settings: dict[str, Any]) -> Account:
        return Account().solve(self.job.parts, solver)

    def pooled(self, account: Account) -> Account:
        """With the work of the other ranks."""
        return account


class Pieces(Ledger):
    """For a job in `pieces`. `parts_of` makes one ready, and may count what it finds there in `tally`."""

    def __init__(
        self,
        job: Job,
        canvas: Canvas,
        pieces: list[Piece],
        parts_of: Callable[[Piece], Sequence[Any]],
        tally: dict[str, int],
    ) -> None:
        self.job, self.canvas, self.store, self.parts_of, self.tally = job, canvas, canvas.store, parts_of, tally
        self.before = dict(tally)
        rank, size = (0, 1) if self.store is None else (self.store.rank, self.store.size)
        # Runs of neighbours, which are read together. The first rank is never idle.
        self.pieces = pieces[-(-rank * len(pieces) // size) : -(-(rank + 1) * len(pieces) // size)]
        self.earlier = [self.store and self.store.recall(_name(piece)) for piece in self.pieces]
        known = [record["settings"] for record in self.earlier if record][:1]
        self.settings = known if self.store is None else [one for each in self.store.exchange(known) for one in each]

    def settled(self, request: Request) -> Request:
        return replace(request, **self.settings[0]) if self.settings else request

    def solve(self, solver: Solver, settings: dict[str, Any]) -> Account:
        account = Account()
        for number, (piece, record) in enumerate(zip(self.pieces, self.earlier, strict=True), 1):
            label = "solving" + f" piece {number} of {len(self.pieces)}" * (len(self.pieces) > 1)
            own = self._recalled(record) if record else self._solved(piece, solver, label, settings)
            if not self.canvas.holds and any(result.history for result in account.results):
                own.results = [replace(result, history=[]) for result in own.results]  # or they would pile up
            account.results += own.results
            account.fits += own.fits
            if own.is_stopped:
                break
        return account

    def pooled(self, account: Account) -> Account:
        if self.store is None or self.store.size == 1:
            return account
        pooled, found = Account(), {name: count - self.before[name] for name, count in self.tally.items()}
        for rank, record in enumerate(self.store.exchange(_record(account, found))):
            own = account if rank == self.store.rank else self._recalled(record)
            pooled.results += own.results
            pooled.fits += own.fits
        return pooled

    def _solved(self, piece: Piece, solver: Solver, label: str, settings: dict[str, Any]) -> Account:
        before = dict(self.tally)
        is_all = len(piece.rows) == self.canvas.rows and len(self.canvas.tiles) == 1
        is_stored = self.store is not None and not (is_all and self.canvas.holds)
        if not is_all:
            give_back()
        try:
            parts = self.parts_of(piece)
        except Stopped as stop:
            return Account([stop.result])
        self.canvas.is_storing = is_stored
        account = Account().solve(parts, solver, label)
        self.canvas.is_storing = False
        if self.store is not None and is_stored and not account.is_stopped:
            found = {name: count - before[name] for name, count in self.tally.items()}
            self.store.remember(_name(piece), {**_record(account, found), "settings": settings})
        return account

    def _recalled(self, record: dict[str, Any]) -> Account:
        for name, count in record["tally"].items():
            self.tally[name] += count
        image = self.canvas.image
        results = [
            Result(**{**each, "loss": image.new_tensor(each["loss"])}, x=image, history=[])
            for each in record["results"]
        ]
        return Account(results, [Fit(**fit) for fit in record["fits"]])


def _name(piece: Piece) -> str:
    return f"{piece.rows[0]}-{piece.tile}"


def _record(account: Account, tally: dict[str, int]) -> dict[str, Any]:
    """As JSON can hold it."""
    results = [
        {
            "loss": each.loss.tolist(),
            "converged": bool(each.converged),
            "reason": each.reason,
            "iterations": each.iterations,
        }
        for each in account.results
    ]
    return {"results": results, "fits": [asdict(fit) for fit in account.fits], "tally": tally}
