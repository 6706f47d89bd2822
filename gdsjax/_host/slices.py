"""How many iterations make a slice."""

from gdsjax._host.programs import Program

SLICE_SECONDS = 0.1
_SECONDS_PER_BYTE = 2e-8  # a slice copies the state, and must last long enough to repay that
_MOST_GROWTH = 1024  # of a slice over the one before, whose time may have been a fluke
_CAUTION = 4  # a call's first slice is this much shorter than the last call's: data may differ


class SliceLength:
    """It starts at one iteration, since an iteration may take any time.

    A `program` remembers its pace, so that a short run that is repeated takes one slice.
    """

    def __init__(self, program: Program | None, copied_bytes: int) -> None:
        self._seconds = max(SLICE_SECONDS, _SECONDS_PER_BYTE * copied_bytes)
        self._program = program
        self.iterations = max(program.slice_length // _CAUTION, 1) if program else 1

    def of(self, ahead: int) -> int:
        """Choose the length of the next slice.

        It stretches by up to a half, rather than leave a stub.
        """
        return ahead if ahead <= self.iterations + self.iterations // 2 else self.iterations

    def note(self, iterations: int, seconds: float, complete: bool) -> None:
        affordable = int(iterations * self._seconds / max(seconds, 1e-9))
        if complete or affordable < self.iterations:
            self.iterations = min(max(affordable, 1), _MOST_GROWTH * iterations)
            if self._program:
                self._program.slice_length = self.iterations
