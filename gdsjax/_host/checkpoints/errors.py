"""What can be wrong with a checkpoint."""

from pathlib import Path


class CheckpointError(ValueError):
    """The file is damaged, in use, newer, or another problem's. It is left as it was."""


def damaged(path: Path, detail: str = "") -> CheckpointError:
    fault = f"is damaged: {detail}" if detail else "is damaged, or is not a gdsjax checkpoint"
    return CheckpointError(f"checkpoint {path} {fault}. Pass another path.")


def another_problem(path: Path, difference: str) -> CheckpointError:
    return CheckpointError(
        f"checkpoint {path} is from another problem: {difference}. Repeat the call that wrote "
        "it, or pass another path to start again."
    )


def newer(path: Path, what: str) -> CheckpointError:
    return CheckpointError(
        f"checkpoint {path} has {what}, which is newer than this gdsjax reads. Upgrade gdsjax."
    )
