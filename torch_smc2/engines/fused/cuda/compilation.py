"""Compiling with NVRTC, which needs neither a GPU nor a driver."""

from typing import NamedTuple

import torch

from torch_smc2.engines.fused import cache
from torch_smc2.engines.fused.backend import headers, translation_unit
from torch_smc2.engines.fused.cuda.bindings import bindings, call
from torch_smc2.engines.protocol import Unavailable

# The templates spell out each fused multiply-add, so that every target rounds alike.
FLAGS = ("--std=c++17", "--fmad=false")


class Compiled(NamedTuple):
    image: bytes
    log: str


def grid_unit(model_source: str, algorithm: str, dtype: torch.dtype, team: int) -> str:
    """The source of kernels in which `team` threads share each filter."""
    return translation_unit(model_source, algorithm, dtype, SMC_GRID=1, SMC_WIDTH=1, SMC_TEAM=team)


def nvrtc_version() -> tuple[int, int]:
    try:
        major, minor = call(bindings("nvrtc").nvrtcVersion)
    except (RuntimeError, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise Unavailable(f"NVRTC cannot be loaded ({reason}). Torch's CUDA wheels for Linux bring it.") from error
    return major, minor


def target_for(capability: int) -> str:
    """Machine code where NVRTC knows the architecture, else the newest PTX that the driver can translate to it."""
    major, minor = nvrtc_version()
    known = [number for number in call(bindings("nvrtc").nvrtcGetSupportedArchs) if number <= capability]
    if not known:
        raise Unavailable(f"NVRTC {major}.{minor} cannot compile for a GPU as old as sm_{capability}.")
    return f"sm_{capability}" if capability in known else f"compute_{max(known)}"


def fetch_image(source: str, target: str) -> bytes:
    """What the driver loads, from the cache if it is there."""
    suffix = ".cubin" if _is_machine_code(target) else ".ptx"
    name = cache.name_for(suffix, source, target, str(nvrtc_version()), *FLAGS)
    try:
        return cache.read(cache.fetch(name, lambda: compile_source(source, target).image))
    except OSError as error:
        raise Unavailable(f"what NVRTC made cannot be stored or read: {error}.") from error


def compile_source(source: str, target: str, *flags: str) -> Compiled:
    nvrtc = bindings("nvrtc")
    names, texts = [name.encode() for name in headers()], [text.encode() for text in headers().values()]
    options = [option.encode() for option in (f"--gpu-architecture={target}", *FLAGS, *flags)]
    program = call(nvrtc.nvrtcCreateProgram, source.encode(), b"model.cu", len(names), texts, names)

    def output(kind: str) -> bytes:
        """Text keeps its final zero byte, which the driver needs at the end of PTX."""
        buffer = bytearray(call(getattr(nvrtc, f"nvrtcGet{kind}Size"), program))
        call(getattr(nvrtc, f"nvrtcGet{kind}"), program, buffer)
        return bytes(buffer)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = output("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if int(status):
            errors = [line for line in log.splitlines() if "error" in line] or [log.strip()[:500]]
            raise Unavailable(f"NVRTC failed with {status.name}: {errors[0].rstrip('.')}.")
        return Compiled(output("CUBIN" if _is_machine_code(target) else "PTX"), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _is_machine_code(target: str) -> bool:
    return target.startswith("sm_")
