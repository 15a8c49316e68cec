"""What the public functions take."""

from collections.abc import Sequence
from typing import TypeAlias

import control as ct
import scipy.sparse as sp
from numpy.typing import ArrayLike

System: TypeAlias = ct.StateSpace | ct.TransferFunction
Systems: TypeAlias = System | Sequence[System]
Operand: TypeAlias = System | ArrayLike
MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix
Labels: TypeAlias = int | str | Sequence[str] | None
Orders: TypeAlias = int | Sequence[int] | None
BandLike: TypeAlias = Sequence[float] | None
Intervals: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | None
Horizon: TypeAlias = float | Intervals
Responses: TypeAlias = ct.TimeResponseData | ct.TimeResponseList
