"""An equation as it is stored: a list of arithmetic operations, with no loop and no jump.

A score's features are values 0 to m - 1, and instruction i makes value m + i from earlier values. A result that
is not finite becomes NaN, and NaN spreads to whatever reads it, except through the branch that `if` does not
take. This is part of the stored format (docs/score-format.md), so its meaning can never change.
"""

from typing import Literal, Self

from pydantic import model_validator

from app.stacking.features import Position
from app.stacking.fields import Document

Operation = Literal[
    "number", "undefined", "log", "exp", "sqrt", "abs", "logistic",
    "+", "-", "*", "/", "**", "<", "<=", "==", "min", "max", "if",
]  # fmt: skip

OPERANDS: dict[Operation, int] = {
    "number": 0, "undefined": 0, "log": 1, "exp": 1, "sqrt": 1, "abs": 1, "logistic": 1,
    "+": 2, "-": 2, "*": 2, "/": 2, "**": 2, "<": 2, "<=": 2, "==": 2, "min": 2, "max": 2, "if": 3,
}  # fmt: skip


class Instruction(Document):
    """`if` reads a condition, the value where it holds, and the value where it does not."""

    op: Operation
    of: tuple[Position, ...] = ()
    number: float = 0.0

    @model_validator(mode="after")
    def _has_its_operands(self) -> Self:
        if len(self.of) != OPERANDS[self.op]:
            raise ValueError(f"'{self.op}' takes {OPERANDS[self.op]} operands")
        return self


class Equation(Document):
    """`applies` and `risk` are positions among the values. `steps` names some, to say where a fault arose."""

    instructions: tuple[Instruction, ...]
    applies: Position
    risk: Position
    steps: tuple[tuple[str, Position], ...] = ()

    def check(self, features: int) -> None:
        named = (self.applies, self.risk, *(position for _, position in self.steps))
        if max(named) >= features + len(self.instructions) or any(
            operand >= position
            for position, instruction in enumerate(self.instructions, features)
            for operand in instruction.of
        ):
            raise ValueError("an equation reads a value that is not yet made")

    def sources(self, features: int, position: int) -> set[int]:
        """The value at this position, and every value from which it is made."""
        found = {position}
        for at in range(position, features - 1, -1):
            if at in found:
                found.update(self.instructions[at - features].of)
        return found
