"""Replay captured calls with `driver.cpp` on another platform, and compare what they leave."""

import struct

import numpy as np


def differences(target, source, calls, folder):
    """Build `source` for `target` and make its `calls` there. Returns a line for each buffer that comes out wrong."""
    (folder / f"library{target.toolchain().suffix}").write_bytes(target.build(source))
    (folder / "calls").write_bytes(b"".join([_numbers(len(calls)), *map(_encode, calls)]))
    target.run_driver(folder)
    lines = []
    with open(folder / "results", "rb") as results:
        for index, call in enumerate(calls):
            for block in call.blocks:
                replayed = np.frombuffer(results.read(block.before.nbytes), block.before.dtype)
                if block.matters and len(wrong := _unequal(replayed, block.after)):
                    lines.append(
                        f"call {index}, {call.entry}: {len(wrong)} of {len(replayed)} in `{block.name}` differ, as "
                        f"{replayed[wrong[0]]!r} for {block.after[wrong[0]]!r} at {wrong[0]}"
                    )
    return lines


def _unequal(first, second):
    """Find where the bits differ. All NaNs count as one, since x86 and ARM give theirs different signs."""
    bits = f"u{first.itemsize}"
    return np.flatnonzero((first.view(bits) != second.view(bits)) & ((first == first) | (second == second)))


def _encode(call):
    blocks = [call.struct, *(block.before.tobytes() for block in call.blocks)]
    pointers = [_numbers(place, 1 + index, offset) for place, index, offset in call.pointers]
    name = _sized(call.entry.encode() + b"\0")
    return b"".join([name, _numbers(len(blocks)), *map(_sized, blocks), _numbers(len(pointers)), *pointers])


def _sized(content):
    return _numbers(len(content)) + content


def _numbers(*numbers):
    return struct.pack(f"<{len(numbers)}q", *numbers)
