"""The settings of the adaptive move."""

from dataclasses import dataclass
from typing import Any

from torch_smc2.settings import check_between, check_choice, check_count


@dataclass(frozen=True, kw_only=True)
class Adaptation:
    """How a stage chooses between kernels, and how long it moves.

    Args:
        test_alternates: When the kernels that are behind get another try: `"always"`, `"never"`, or after a `"lag"`
            that grows with how far behind they were.
        test_moves: How many moves a try takes.
        jump_target: How far the particles must travel in a stage, as a squared jump in posterior standard deviations
            summed over the moves. A travel of 2 leaves them a correlation of 1/e with where they began.
        score: What a kernel's jump is divided by: all the work of a move (`"cost"`), or its number of state
            `"particles"` as in the paper.
        switch: `"exact"`, or `"fresh"` for the paper's switches, which are slightly biased.
        ess_threshold: A stage begins when the effective sample size falls to this share of the particles.
        max_moves: The most moves in a stage.
        rule: `"measured"` follows the particles' travel through the stage and retunes as it goes. `"paper"`
            extrapolates from the tries, and tunes the step sizes once a stage as the paper does.

    Raises:
        ValueError: For a bad setting.

    Examples:
        >>> Adaptation(jump_target=4).jump_target, Adaptation.paper(max_moves=50).test_moves
        (4.0, 5)
    """

    test_alternates: str = "lag"
    test_moves: int = 2
    jump_target: float = 2.0
    score: str = "cost"
    switch: str = "exact"
    ess_threshold: float = 0.5
    max_moves: int = 1000
    rule: str = "measured"

    def __post_init__(self) -> None:
        check_choice("test_alternates", self.test_alternates, "lag", "always", "never")
        check_choice("score", self.score, "cost", "particles")
        check_choice("switch", self.switch, "exact", "fresh")
        check_choice("rule", self.rule, "measured", "paper")
        numbers = {
            "test_moves": check_count("test_moves", self.test_moves),
            "max_moves": check_count("max_moves", self.max_moves),
            "jump_target": check_between("jump_target", self.jump_target, 0),
            "ess_threshold": check_between("ess_threshold", self.ess_threshold, 0, 1),
        }
        for name, value in numbers.items():
            object.__setattr__(self, name, value)

    @classmethod
    def paper(cls, **overrides: Any) -> "Adaptation":
        """The settings of Botha, Kohn, South and Drovandi. These never change from release to release."""
        settings: dict[str, Any] = {
            "test_alternates": "lag",
            "test_moves": 5,
            "jump_target": 4.0,
            "score": "particles",
            "switch": "fresh",
            "ess_threshold": 0.5,
            "max_moves": 1000,
            "rule": "paper",
        }
        return cls(**{**settings, **overrides})
