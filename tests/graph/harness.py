"""Takes plain torch functions through the compiler, and runs the result in the interpreter or as C++."""

import ctypes
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

import torch_smc2.engines.fused
from torch_smc2.engines.fused.emission import TableLayout, emit_model, emit_struct
from torch_smc2.engines.fused.optimisation import cost, optimise
from torch_smc2.graph.differentiation import gradient
from torch_smc2.graph.interpreter import interpret
from torch_smc2.graph.lowering import lower
from torch_smc2.graph.nodes import Level, constant, leaf
from torch_smc2.graph.recording import record
from torch_smc2.graph.simplification import new_graph
from torch_smc2.graph.tape import Input, Tape

INCLUDE = Path(torch_smc2.engines.fused.__file__).parent / "include"
SOURCES = ("x", "values", "row")


def flat(results):
    results = [results] if isinstance(results, torch.Tensor) else results
    return torch.cat([result.flatten().double() for result in results])


@dataclass
class Traced:
    tape: Tape
    outputs: list
    sources: tuple

    def inputs(self, batches):
        """Arguments `(count, *shape)` as the columns of each source."""
        columns = {}
        for source, batch in zip(self.sources, batches):
            columns.setdefault(source, []).append(batch.reshape(len(batch), -1).double())
        return {source: torch.cat(parts, -1) for source, parts in columns.items()}

    def __call__(self, *batches, count=None, dtype=torch.float64):
        table = torch.tensor(self.tape.known, dtype=torch.float64)
        return interpret(self.outputs, {**self.inputs(batches), "table": table}, count or len(batches[0]), dtype)

    def cost(self, level=Level.PARTICLE):
        return cost(self.outputs, level)


def trace(function, *examples, sources=SOURCES, dtype=torch.float64, weights=None, table_start=0):
    """The results of `function`. With `weights`, their weighted sum's gradient in every argument follows."""
    inputs, leaves, used = {}, [], dict.fromkeys(sources, 0)
    for index, (source, example) in enumerate(zip(sources, examples)):
        inputs[f"a{index}"] = Input(source, used[source], example)
        leaves += [(source, used[source] + element) for element in range(example.numel())]
        used[source] += example.numel()

    def run(**arguments):
        results = function(*arguments.values())
        return [results] if isinstance(results, torch.Tensor) else results

    def finish(nodes):
        if weights is None:
            return nodes
        seeds = [(node, constant(weight)) for node, weight in zip(nodes, weights)]
        return [*nodes, *gradient(seeds, [leaf(*place) for place in leaves])]

    tape = record(run, inputs, dtype)
    with new_graph(dtype):
        return Traced(tape, optimise(lower(tape.trace, table_start).outputs, finish, density=True), sources)


_RUNNER = """
template <class Struct>
void run(long count, const long* sizes, const smc::Scalar* const* arrays, smc::Scalar* results) {
  using namespace smc;
  Random random(1, 0, 0);
  for (long first = 0; first < count; first += kWidth) {
    Real given[4][64] = {};
    for (int a = 0; a < 3; ++a)
      for (int lane = 0; lane < kWidth; ++lane)
        for (long i = 0; i < sizes[a]; ++i) set(given[a][i], lane, arrays[a][(first + lane) % count * sizes[a] + i]);
    Struct function;
    function.bind(given[2], arrays[3]);
    function.at(arrays[4]);
    function(given[0], given[1], given[3], random);
    for (int lane = 0; lane < kWidth && first + lane < count; ++lane)
      for (long i = 0; i < sizes[3]; ++i) results[(first + lane) * sizes[3] + i] = get(given[3][i], lane);
  }
}
"""


class Library:
    """Generated structs, compiled, to call on a batch of arguments."""

    def __init__(self, source, names, table, folder, width=4, compiler=None):
        compiler = compiler or os.environ.get("CXX", "c++")
        if not shutil.which(compiler):
            pytest.skip(f"{compiler} is not installed")
        self.table = table
        text = '#include "samplers.h"\n' + source + _RUNNER
        for name in names:
            text += f'extern "C" void {name}(long n, const long* s, const smc::Scalar* const* a, smc::Scalar* r) '
            text += f"{{ run<smc::Model::{name}>(n, s, a, r); }}\n"
        flags = f"-std=c++17 -O1 -shared -fPIC -ffp-contract=off -fno-math-errno -DSMC_WIDTH={width}".split()
        flags += [f"-DSMC_DOUBLE={int(table.dtype is torch.float64)}", f"-I{INCLUDE}", "-march=native"]
        done = subprocess.run(
            [compiler, *flags, "-xc++", "-", "-o", folder / "a.so"], input=text, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr[:3000]
        self.library = ctypes.CDLL(str(folder / "a.so"))

    @classmethod
    def of(cls, traced, dtype, folder, **options):
        """From functions by name, each traced with a `table_start` that follows the one before."""
        layout = TableLayout()
        source = emit_model({}, [emit_struct(name, one.outputs, layout) for name, one in traced.items()])
        table = layout.fill([value for one in traced.values() for value in one.tape.known], dtype, torch.device("cpu"))
        return cls(source, traced, table, folder, **options)

    def __call__(self, name, size, *, row=None, **given):
        count, dtype = len(next(iter(given.values()))), self.table.dtype
        arrays = [given.get(source, torch.zeros(count, 1)) for source in ("x", "previous", "values")]
        arrays = [array.reshape(count, -1).to(dtype).contiguous() for array in arrays]
        sizes = (ctypes.c_long * 4)(*(array.shape[1] for array in arrays), size)
        assert max(sizes) <= 64
        arrays += [self.table, torch.zeros(1) if row is None else row.contiguous()]
        results = torch.empty(count, size, dtype=dtype)
        pointers = (ctypes.c_void_p * 5)(*(array.data_ptr() for array in arrays))
        getattr(self.library, name)(ctypes.c_long(count), sizes, pointers, ctypes.c_void_p(results.data_ptr()))
        return results
