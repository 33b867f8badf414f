"""The structs of `include/arguments.h`, member for member."""

import ctypes
from ctypes import c_char, c_double, c_int, c_int64, c_uint64, c_void_p


def _members(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Control(ctypes.Structure):
    _fields_ = [
        *_members(c_int, "next_tile next_thread cancelled threads_per_filter"),
        ("yield_", c_void_p),
        ("padding", c_char * 104),
    ]


class Batch(ctypes.Structure):
    _fields_ = [
        *_members(c_int64, "first stop"),
        ("seed", c_uint64),
        *_members(c_void_p, "table rows scratch"),
        ("scratch_size", c_int64),
        ("control", c_void_p),
        *_members(c_int64, "unit_filters unit_size"),
    ]


class FilterArguments(ctypes.Structure):
    _fields_ = [
        ("batch", Batch),
        *_members(c_int64, "size start stop reference_stop multinomial backward guided"),
        ("temperature", c_double),
        *_members(c_void_p, "values before reference log_likelihood path increments ess mean variance"),
    ]


class GuidedArguments(FilterArguments):
    _fields_ = _members(c_int64, "horizon draws rounds restricted_stop")


class ForwardArguments(ctypes.Structure):
    _fields_ = [
        ("batch", Batch),
        *_members(c_int64, "start stop states initial_edges edges"),
        *_members(c_void_p, "values state_table edge_table before log_likelihood path increments ess mean variance"),
        *_members(c_void_p, "carry gradient"),
    ]


class KalmanArguments(ctypes.Structure):
    _fields_ = [
        ("batch", Batch),
        *_members(c_int64, "start stop tape_size"),
        *_members(c_void_p, "values before log_likelihood path increments mean variance carry gradient"),
    ]


class PriorArguments(ctypes.Structure):
    _fields_ = [("batch", Batch), *_members(c_void_p, "position values log_prior cotangent gradient")]


class ProposeArguments(ctypes.Structure):
    _fields_ = [
        ("batch", Batch),
        *_members(c_int64, "dimension first_rows first_components second_components"),
        ("independent_share", c_double),
        *_members(c_void_p, "position proposal moved log_correction log_uniform walked squared_step"),
    ]


class LeapfrogArguments(ctypes.Structure):
    _fields_ = [
        ("batch", Batch),
        *_members(c_int64, "dimension last"),
        ("jitter", c_double),
        *_members(c_void_p, "position momentum gradient scale moved pushed"),
        *_members(c_void_p, "log_correction log_uniform walked squared_step"),
    ]


class AcceptArguments(ctypes.Structure):
    _fields_ = [
        ("batch", Batch),
        *_members(c_int64, "position_bytes state_bytes"),
        ("power", c_double),
        *_members(c_void_p, "log_correction log_uniform walked squared_step"),
        *_members(c_void_p, "current_position current_state current_gradient current_log_prior current_log_likelihood"),
        *_members(c_void_p, "position state gradient log_prior log_likelihood statistics"),
    ]


class PathArguments(ctypes.Structure):
    _fields_ = [
        ("batch", Batch),
        *_members(c_int64, "length blocks steps is_noise"),
        *_members(c_double, "temperature jitter"),
        *_members(c_void_p, "position path scales terms gradient moved acceptance moved_path"),
    ]
