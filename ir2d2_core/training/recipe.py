"""What the recipes of all methods have in common."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError


class BaseRecipe(BaseModel):
    """Everything that decides what a training run produces. docs/recipes.md explains the keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    version: Literal[1] = 1
    method: str
    seed: int = Field(0, ge=0)
    start: str | None = None
    """Weights to fine-tune, by installed name or by path."""
    least_gain: float | None = None
    """Stop once two stages together gain fewer dB than this on the validation problems."""
    bfloat16: bool = True
    problems: int | None = Field(None, ge=1)
    validation_problems: int | None = Field(None, ge=1)

    def continues(self, stored: str, free_keys: set[str]) -> bool:
        """Whether it is the `stored` JSON, but for these keys. Those that came later have their defaults."""
        try:
            earlier = self.model_validate_json(stored)
        except ValidationError:  # another method's
            return False
        return earlier.model_dump(exclude=free_keys) == self.model_dump(exclude=free_keys)
