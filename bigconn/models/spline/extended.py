"""The extended model by the iterative method: the paper's spline, on data that the terms change."""

from dataclasses import dataclass, fields

from bigconn.errors import InputError
from bigconn.models.base import Candidates, Estimator, SearchSpace
from bigconn.models.direct.estimator import GaussianProcessRegression, direct_lengths, usual_rank
from bigconn.models.extended import Extended, for_the_closed_form
from bigconn.models.extension import Extension
from bigconn.models.options import Request
from bigconn.models.settings import Settings
from bigconn.models.smoothing import smoothing_of
from bigconn.models.spline.paper import Spline
from bigconn.models.terms.local import write_local
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem
from bigconn.store.thinned import is_large

# The source is smoothed over one of these multiples of the target's length.
_SOURCE_RATIOS = Candidates((1.0, 2.0, 4.0, 6.0, 9.0, 13.0), 2)


@dataclass(frozen=True, kw_only=True)
class ExtendedSpline(Spline, Extended):
    model = Extended.model
    method = "iterative"
    usual_microns = 50.0
    groups = Extended.groups

    @classmethod
    def check(cls, problem: Problem, request: Request) -> None:
        if request.get("lam") == 0 and "source_smoothing" in request:
            raise InputError("--lambda 0 turns all smoothing off. Drop it or --source-smoothing.")
        if flags := for_the_closed_form(request):
            raise InputError(f"{flags[0]} needs --method direct. Drop one of the two flags.")
        super().check(problem, request)

    @classmethod
    def defaults(cls, problem: Problem, request: Request) -> Request:
        length = _SOURCE_RATIOS.first * smoothing_of(problem, request)
        own = {"source_smoothing": length, "weight_exponent": 1.0}
        return super().defaults(problem, request) | own

    @classmethod
    def search_space(cls, problem: Problem, given: Request, settled: Request) -> SearchSpace:
        request, of_spline = given | settled, super().search_space(problem, given, settled)
        k, ranks = len(request["injections"]), of_spline.pop("rank")
        if _is_judged_directly(problem, request):
            # The closed form cannot tell the first two, so they are settled first.
            space = {
                "rank": Candidates([min(usual_rank(k), problem.nx, problem.ny)]),
                "smoothing": Candidates([of_spline["smoothing"].first]),
                "source_smoothing": direct_lengths(problem, given | {"shapes": False}),
            }
        else:
            # With many injections too low a rank would hide what the other settings do.
            space = {"rank": ranks} | of_spline if k > 2 * ranks.first else of_spline
            if length := smoothing_of(problem, request):
                lengths = [float(f"{ratio * length:.6g}") for ratio in _SOURCE_RATIOS.values]
                space["source_smoothing"] = Candidates(lengths, _SOURCE_RATIOS.start)
        space |= cls.terms_to_search(problem, given, settled)
        if "rank" in given:  # a blend would add columns beyond it
            space["blend"] = Candidates([0.0])
        space.setdefault("rank", ranks)
        return space

    def surrogate(self, problem: Problem) -> Estimator:
        if not _is_judged_directly(problem, self.request()):
            return self
        shared = {each.name: getattr(self, each.name) for each in fields(Extended)}
        rank = usual_rank(len(self.columns(problem)))
        own = {"rank": rank, "smoothing": self.source_smoothing, "roots": False, "shapes": False}
        return GaussianProcessRegression.of(problem, shared | own)

    def terms(self, problem: Problem, smoothing: float, gains: list[float]) -> Extension:
        return self.extension(problem, self.rank, smoothing, gains)

    def arrays(self, problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
        from bigconn.models.spline.arrays import write_blend, write_borders  # slow to import

        writers = write_local, write_borders, write_blend
        return {name: a for write in writers for name, a in write(problem, settings, fit).items()}


def _is_judged_directly(problem: Problem, request: Request) -> bool:
    """Whether the closed form stands in for the solver, which at such a rank comes near to it."""
    least = usual_rank(len(request.get("injections", range(problem.k))))
    is_wide = request.get("rank") != "full" and request.get("rank", least) >= least
    return is_large(problem) and is_wide and "lam" not in request
