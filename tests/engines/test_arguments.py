"""The ctypes structs against `arguments.h`, as the compiler lays it out."""

import ctypes
import re

import pytest

from torch_smc2.engines.fused import arguments
from torch_smc2.engines.fused.backend import headers
from torch_smc2.engines.fused.toolchain import find_toolchain

STRUCTS = [kind for kind in vars(arguments).values() if isinstance(kind, type) and issubclass(kind, ctypes.Structure)]
TYPES = {
    ctypes.c_int: "std::is_same_v<T, int>",
    ctypes.c_int64: "std::is_same_v<T, long long>",
    ctypes.c_uint64: "std::is_same_v<T, unsigned long long>",
    ctypes.c_double: "std::is_same_v<T, double>",
    ctypes.c_void_p: "std::is_pointer_v<T>",
    ctypes.c_char * 104: "std::is_same_v<T, char[104]>",
    arguments.Batch: "std::is_same_v<T, Batch>",
}


def test_every_struct_of_the_header_has_a_mirror():
    declared = re.findall(r"^struct (\w+)", headers()["arguments.h"], re.MULTILINE)
    assert sorted(declared) == sorted(kind.__name__ for kind in STRUCTS)


@pytest.mark.parametrize("double", [0, 1])
def test_each_member_has_the_same_name_place_and_type(double):
    lines = [f"#define SMC_DOUBLE {double}", "#include <cstddef>", "#include <type_traits>", '#include "arguments.h"']
    lines += ["using namespace smc;", "void check() {"]
    for struct in STRUCTS:
        name = struct.__name__
        lines.append(f"static_assert(sizeof({name}) == {ctypes.sizeof(struct)});")
        for member, kind in struct._fields_:
            offset, member = getattr(struct, member).offset, member.removesuffix("_")  # as in `yield_`
            place = f"offsetof({name}, {member}) == {offset}"
            lines.append(
                f'{{ using T = decltype({name}::{member}); static_assert({place} && {TYPES[kind]}, "{member}"); }}'
            )
    assert find_toolchain().build("\n".join([*lines, "}"]))
