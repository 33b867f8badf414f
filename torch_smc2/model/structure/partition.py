"""Split a state into a part that is linear and Gaussian given the rest, as large as a greedy search finds it."""

from typing import NamedTuple

from torch_smc2.graph.nodes import Node, equal, leaf, ordered, substitute
from torch_smc2.model.structure.stages import ObservationStage, Stage, is_random


class Partition(NamedTuple):
    """The columns of the state that are linear, and for each stage the draws that are, as bit sets."""

    columns: int
    noise: tuple[int, ...]

    def variables(self, stage: int) -> int:
        return self.columns | self.noise[stage]


def with_rest_held(stage: Stage, linear: int) -> list[Node]:
    """The new state, with the random values that its other columns hold read from there, as leaves of "x"."""
    replacements = {}
    with stage.graph:
        for column, node in enumerate(stage.outputs):
            if not linear >> column & 1 and stage.depends[node] >> stage.num_columns:
                replacements[node] = held = leaf("x", column)
                # `bool()` of a Bernoulli draw is the draw's own comparison.
                if node.op == "select" and [branch.value for branch in node.args[1:]] == [1, 0]:
                    replacements[node.args[0]] = ~equal(held, 0)
        return substitute(stage.outputs, replacements)


class Search:
    """Moves variables to the rest until the others are linear.

    The rest must evolve by itself, and the linear part may depend on it only through what the state holds at the rows
    of the data. A filter that is conditional on a path knows no more.
    """

    def __init__(self, initial: Stage, transition: Stage, observation: ObservationStage, has_substeps: bool) -> None:
        self.stages, self.observation, self.has_substeps = (initial, transition, observation), observation, has_substeps
        self.num_columns = initial.num_columns
        self.all_columns = (1 << self.num_columns) - 1

    def best(self) -> Partition:
        partition = self._settled(Partition(self.all_columns, tuple(stage.normals for stage in self.stages)))
        while options := self._options(partition):
            partition = max(map(self._settled, options), key=self._merit)
        return partition

    def is_useful(self, partition: Partition) -> bool:
        """Whether some linear noise reaches the observation, whose own noise is all linear."""
        reached, old = 0, None
        while reached != old:
            old = reached
            for index, stage in enumerate(self.stages[:2]):
                for column, node in enumerate(stage.outputs):
                    reached |= bool(stage.depends[node] & (reached | partition.noise[index])) << column
        is_seen = any(self.observation.depends[node] & reached & partition.columns for node in self.observation.outputs)
        return is_seen and partition.noise[2] >> self.num_columns == (1 << len(self.observation.draws)) - 1

    def _merit(self, partition: Partition) -> tuple[bool, int]:
        return self.is_useful(partition), partition.columns.bit_count()

    def _without(self, partition: Partition, stage: int, variables: int) -> Partition:
        noise = tuple(bits & ~variables if index == stage else bits for index, bits in enumerate(partition.noise))
        return Partition(partition.columns & ~(variables & self.all_columns), noise)

    def _options(self, partition: Partition) -> list[Partition]:
        """The ways to resolve the first product of two linear factors."""
        for index, stage in enumerate(self.stages):
            for _, choices in stage.nonlinearities:
                if all(choice & partition.variables(index) for choice in choices):
                    return [self._without(partition, index, choice) for choice in choices]
        return []

    def _settled(self, partition: Partition) -> Partition:
        """Make every move that involves no choice."""
        old = None
        while partition != old and partition.columns:
            old = partition
            for index, stage in enumerate(self.stages):
                fixed = [choices[0] for _, choices in stage.nonlinearities if len(choices) == 1]
                if stage is self.observation:
                    fixed.append(stage.depends[self.observation.log_weight])
                else:
                    fixed += [stage.depends[node] for c, node in enumerate(stage.outputs) if not old.columns >> c & 1]
                for variables in set(fixed):
                    partition = self._without(partition, index, variables)
            for index in (0, 1) if partition == old else ():
                partition = self._without(partition, index, self._unsupported(index, old))
        return partition

    def _unsupported(self, index: int, partition: Partition) -> int:
        """The linear columns that depend on what a path does not hold, leaving out those that do so through another."""
        stage, variables = self.stages[index], partition.variables(index)
        linear = [column for column in range(self.num_columns) if partition.columns >> column & 1]
        suspects = [column for column in linear if stage.depends[stage.outputs[column]] & ~variables]
        if suspects and not self.has_substeps:
            held = with_rest_held(stage, partition.columns)
            suspects = [column for column in suspects if self._draws_more(held[column], stage, variables)]
        # Those with no linear term go first. Once held, they may account for the others.
        suspects = [column for column in suspects if not stage.depends[stage.outputs[column]] & variables] or suspects
        nodes = {stage.outputs[column] for column in suspects}
        return sum(1 << column for column in suspects if nodes.isdisjoint(ordered(stage.outputs[column].args)))

    @staticmethod
    def _draws_more(root: Node, stage: Stage, variables: int) -> bool:
        return any(is_random(node) and not stage.bits.get(node, 0) & variables for node in ordered([root]))
