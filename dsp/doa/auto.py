"""The default method: the best estimator that the data support."""

from contextlib import suppress

from tbmimo.dsp.doa.ml import ml
from tbmimo.dsp.doa.vandermonde import vandermonde
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.result import Request, Result


def auto(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """`ml`, which picks its own signal model; `vandermonde` where only it can take that many targets."""
    try:
        return ml(tensor, bench, request)
    except InputError:
        if request.targets is not None:
            with suppress(InputError):
                return vandermonde(tensor, bench, request)
        raise
