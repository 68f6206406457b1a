"""Write a vector program in Python, compile it for this CPU, and run it on torch's threads."""

import ctypes
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from llvmlite import binding, ir
from torch import Tensor

_INT, _INT32, _POINTER = ir.IntType(64), ir.IntType(32), ir.PointerType()
_FLOATS = {torch.float32: ir.FloatType(), torch.float64: ir.DoubleType()}
_ELEMENTS = {**_FLOATS, torch.int64: _INT, torch.uint8: ir.IntType(8)}
_ROUNDING = 1.5 * 2**23  # float32 has no digit below 1 here
_FLUSH_DENORMALS = 0x8040  # in x86's MXCSR register


def vector_bytes() -> int:
    """The size of this CPU's vector registers."""
    features = binding.get_host_cpu_features()
    return 64 if features.get("avx512f") else 32 if features.get("avx") else 16


@dataclass(frozen=True)
class Value:
    """An integer, a float or a vector in a program. Arithmetic on it writes instructions."""

    code: ir.IRBuilder
    raw: Any

    def _combine(self, other: "Value | float", integer: str, floating: str = "") -> "Value":
        right = other.raw if isinstance(other, Value) else ir.Constant(self.raw.type, other)
        if self.raw.type == _INT:
            return Value(self.code, getattr(self.code, integer)(self.raw, right))
        # "contract" lets a product and a sum become one fused instruction.
        return Value(self.code, getattr(self.code, floating)(self.raw, right, flags=["contract"]))

    def __add__(self, other: "Value | float") -> "Value":
        return self._combine(other, "add", "fadd")

    def __sub__(self, other: "Value | float") -> "Value":
        return self._combine(other, "sub", "fsub")

    def __mul__(self, other: "Value | float") -> "Value":
        return self._combine(other, "mul", "fmul")

    def __truediv__(self, other: "Value | float") -> "Value":
        return self._combine(other, "sdiv", "fdiv")

    def __floordiv__(self, other: "Value | int") -> "Value":
        return self._combine(other, "udiv")

    def __mod__(self, other: "Value | int") -> "Value":
        return self._combine(other, "urem")

    def __or__(self, other: "Value") -> "Value":
        return self._combine(other, "or_")

    def differs(self, other: "Value | int") -> "Value":
        """1 where two integers differ, and else 0."""
        right = other.raw if isinstance(other, Value) else _INT(other)
        return Value(self.code, self.code.zext(self.code.icmp_signed("!=", self.raw, right), _INT))

    def equals(self, other: "Value | int") -> "Value":
        """1 where two integers are equal, and else 0."""
        return self.differs(other).differs(1)

    def _less(self, other: "Value | int") -> tuple[Any, Any]:
        right = other.raw if isinstance(other, Value) else _INT(other)
        return self.code.icmp_signed("<", self.raw, right), right

    def below(self, other: "Value | int") -> "Value":
        """1 where this integer is less than `other`, and else 0."""
        return Value(self.code, self.code.zext(self._less(other)[0], _INT))

    @property
    def truth(self) -> Any:
        """The condition that this integer is not 0."""
        return self.code.icmp_signed("!=", self.raw, _INT(0))

    def at_most(self, other: "Value | int") -> "Value":
        """The smaller of two integers."""
        less, right = self._less(other)
        return Value(self.code, self.code.select(less, self.raw, right))


@dataclass(frozen=True)
class Array:
    """Numbers in memory. `array + n` starts n elements later; `array[n]` is the vector there."""

    program: "Program"
    address: Any
    element: Any

    def __add__(self, offset: Value | int) -> "Array":
        index = offset.raw if isinstance(offset, Value) else _INT(offset)
        moved = self.program.code.gep(self.address, [index], source_etype=self.element)
        return Array(self.program, moved, self.element)

    def __getitem__(self, offset: Value | int) -> Value:
        code, kind = self.program.code, ir.VectorType(self.element, self.program.lanes)
        return Value(code, code.load((self + offset).address, typ=kind, align=4))

    def __setitem__(self, offset: Value | int, value: Value) -> None:
        self.program.code.store(value.raw, (self + offset).address, align=4)

    def scalar(self, offset: Value | int) -> Value:
        """One number."""
        code = self.program.code
        return Value(code, code.load((self + offset).address, typ=self.element))

    def integer(self, offset: Value | int, size: int = 1) -> Value:
        """`size` bytes as one integer."""
        code, kind = self.program.code, ir.IntType(8 * size)
        return Value(code, code.zext(code.load((self + offset).address, typ=kind, align=1), _INT))

    def load(self, count: Value | None) -> Value:
        """The first `count` lanes of the vector here, and zeros. None is all of them."""
        if count is None:
            return self[0]
        kind = ir.VectorType(self.element, self.program.lanes)
        arguments = [self.address, _INT32(4), self._first(count), ir.Constant(kind, None)]
        call = self.program.intrinsic(self._masked("load"), kind, arguments)
        return Value(self.program.code, call)

    def store(self, value: Value, count: Value | None) -> None:
        """Write the first `count` lanes of `value`. None is all of them."""
        if count is None:
            self[0] = value
        else:
            arguments = [value.raw, self.address, _INT32(4), self._first(count)]
            self.program.intrinsic(self._masked("store"), ir.VoidType(), arguments)

    def _masked(self, access: str) -> str:
        return f"llvm.masked.{access}.v{self.program.lanes}{self.element.intrinsic_name}.p0"

    def _first(self, count: Value) -> Any:
        code, lanes = self.program.code, self.program.lanes
        limit = self.program.splat(Value(code, code.trunc(count.raw, _INT32))).raw
        return code.icmp_signed("<", ir.Constant(limit.type, list(range(lanes))), limit)


class Program:
    """A function that works through numbered tasks. Its arguments are arrays and integers."""

    def __init__(self, dtype: torch.dtype, lanes: int) -> None:
        self.lanes = min(lanes, vector_bytes() // dtype.itemsize)
        self.vector = ir.VectorType(_FLOATS[dtype], self.lanes)
        self._module = ir.Module()
        function = ir.Function(self._module, ir.FunctionType(ir.VoidType(), [_POINTER]), "work")
        self.code = ir.IRBuilder(function.append_basic_block())
        self._slots, self._taken = function.args[0], 1  # slot 0 counts the tasks handed out

    def _argument(self, kind: Any) -> Any:
        self._taken += 1
        slot = self.code.gep(self._slots, [_INT(self._taken - 1)], source_etype=_INT)
        return self.code.load(slot, typ=kind)

    def integer(self) -> Value:
        """The next argument, an integer."""
        return Value(self.code, self._argument(_INT))

    def array(self, dtype: torch.dtype) -> Array:
        """The next argument, a contiguous tensor."""
        return Array(self, self._argument(_POINTER), _ELEMENTS[dtype])

    def scratch(self, size: int) -> Array:
        """Room for a few floats on each thread's stack. Ask for it outside any loop."""
        room = self.code.alloca(self.vector.element, size)
        room.align, room.type = 64, _POINTER
        return Array(self, room, self.vector.element)

    def number(self, value: float) -> Value:
        """One float."""
        return Value(self.code, self.vector.element(value))

    @staticmethod
    def element(dtype: torch.dtype) -> Any:
        """LLVM's name for a float of that dtype."""
        return _FLOATS[dtype]

    def splat(self, value: Value | float) -> Value:
        """A vector with `value` in every lane."""
        if not isinstance(value, Value):
            return Value(self.code, ir.Constant(self.vector, [float(value)] * self.lanes))
        blank = ir.Constant(ir.VectorType(value.raw.type, self.lanes), None)
        first = self.code.insert_element(blank, value.raw, _INT32(0))
        zeros = ir.Constant(ir.VectorType(_INT32, self.lanes), None)
        return Value(self.code, self.code.shuffle_vector(first, first, zeros))

    def choose(self, condition: Value, yes: Value, no: Value) -> Value:
        """`yes` if the integer `condition` is not 0, and else `no`."""
        return Value(self.code, self.code.select(condition.truth, yes.raw, no.raw))

    def exceeds(self, first: Value, second: Value) -> Value:
        """In each lane, whether `first` is the greater, or NaN. It is for `blend`."""
        greater = self.code.fcmp_ordered(">", first.raw, second.raw)
        is_nan = self.code.fcmp_unordered("!=", first.raw, first.raw)
        return Value(self.code, self.code.or_(greater, is_nan))

    def blend(self, lanes: Value, yes: Value, no: Value) -> Value:
        """`yes` in those `lanes`, and `no` in the others."""
        return Value(self.code, self.code.select(lanes.raw, yes.raw, no.raw))

    def as_float(self, value: Value) -> Value:
        """An integer as one float."""
        return Value(self.code, self.code.sitofp(value.raw, self.vector.element))

    def as_integer(self, value: Value) -> Value:
        """One float, which is whole, as an integer."""
        return Value(self.code, self.code.fptosi(value.raw, _INT))

    def cast(self, value: Value, element: Any) -> Value:
        """A float or a vector, with floats of another width."""
        resize = self.code.fpext if element == _FLOATS[torch.float64] else self.code.fptrunc
        vector = isinstance(value.raw.type, ir.VectorType)
        kind = ir.VectorType(element, self.lanes) if vector else element
        return Value(self.code, resize(value.raw, kind))

    def least(self, first: Value, second: Value) -> Value:
        """The smaller of two floats."""
        kind = first.raw.type
        name = f"llvm.minnum.{kind.intrinsic_name}"
        return Value(self.code, self.intrinsic(name, kind, [first.raw, second.raw]))

    def exp(self, value: Value) -> Value:
        """The exponential of one float."""
        kind = value.raw.type
        name = f"llvm.exp.{kind.intrinsic_name}"
        return Value(self.code, self.intrinsic(name, kind, [value.raw]))

    def vector_exp(self, value: Value) -> Value:
        """The exponential of float32 lanes, to the last digit or two, within `exp(+-87)`.

        LLVM would call the C library for each lane.
        """
        code, whole = self.code, ir.VectorType(_INT32, self.lanes)
        low, high = self.splat(-87), self.splat(87)
        x = self.blend(self.exceeds(low, value), low, value)
        x = self.blend(self.exceeds(self.splat(0) - high, self.splat(0) - x), high, x)  # NaN stays
        # Adding this leaves round(x / log 2) + 127 in the last bits.
        shifted = x * self.splat(1 / math.log(2)) + self.splat(_ROUNDING + 127)
        count = shifted - self.splat(_ROUNDING + 127)
        rest = x - count * self.splat(0.693359375) - count * self.splat(math.log(2) - 0.693359375)
        series = self.splat(1 / math.factorial(7))
        for power in reversed(range(7)):
            series = series * rest + self.splat(1 / math.factorial(power))
        bits = code.shl(code.bitcast(shifted.raw, whole), ir.Constant(whole, [23] * self.lanes))
        return series * Value(code, code.bitcast(bits, self.vector))

    def prefetch(self, array: Array) -> None:
        """Start loading a cache line that is needed soon. Any address is harmless."""
        hint = [_INT32(0), _INT32(2), _INT32(1)]  # for reading, into the second level, data
        self.intrinsic("llvm.prefetch.p0", ir.VoidType(), [array.address, *hint])

    def total(self, value: Value) -> Value:
        """The sum of a vector's lanes."""
        name = f"llvm.vector.reduce.fadd.v{self.lanes}{self.vector.element.intrinsic_name}"
        element = self.vector.element
        call = self.intrinsic(name, element, [element(-0.0), value.raw], fastmath=["reassoc"])
        return Value(self.code, call)

    def intrinsic(self, name: str, result: Any, arguments: list[Any], **flags: Any) -> Any:
        """Call one of LLVM's own functions."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = self._module.globals.get(name) or ir.Function(self._module, kind, name)
        return self.code.call(function, arguments, **flags)

    def when(self, condition: Value) -> Any:
        """`if condition`, as a context."""
        return self.code.if_then(condition.truth)

    def either(self, condition: Value) -> Iterator[bool]:
        """Write the body of a `for` twice: for when `condition` holds, and for when it does not."""
        with self.code.if_else(condition.truth) as (yes, no):
            with yes:
                yield True
            with no:
                yield False

    def lanes_of(self, width: Value) -> Iterator[Value | None]:
        """`either`, for a vector that may be short: it gives `width`, and None for a whole one."""
        return (width if short else None for short in self.either(width.below(self.lanes)))

    @contextmanager
    def summing(
        self, count: Value | int, start: list[Value]
    ) -> Iterator[tuple[Value, list[Value]]]:
        """A `loop` with a list of values that its body replaces, and that stay in registers."""
        before = self.code.block
        with self.loop(count) as index:
            with self.code.goto_block(index.raw.parent):
                self.code.position_at_start(index.raw.parent)
                joined = [self.code.phi(value.raw.type) for value in start]
            sums = [Value(self.code, phi) for phi in joined]
            yield index, sums
            for phi, first, last in zip(joined, start, sums, strict=True):
                phi.add_incoming(first.raw, before)
                phi.add_incoming(last.raw, self.code.block)
        sums[:] = [Value(self.code, phi) for phi in joined]

    @contextmanager
    def loop(self, count: Value | int, step: Value | int = 1) -> Iterator[Value]:
        """`for index in range(0, count, step)`."""
        before = self.code.block
        test, body, after = (self.code.append_basic_block() for _ in range(3))
        self.code.branch(test)
        self.code.position_at_end(test)
        index = Value(self.code, self.code.phi(_INT))
        index.raw.add_incoming(_INT(0), before)
        self.code.cbranch(index.below(count).truth, body, after)
        self.code.position_at_end(body)
        yield index
        index.raw.add_incoming((index + step).raw, self.code.block)
        self.code.branch(test)
        self.code.position_at_end(after)

    @contextmanager
    def tasks(self, count: Value) -> Iterator[Value]:
        """The body of the program. Every thread takes the next task until none is left."""
        x86 = binding.get_process_triple().startswith("x86")
        if x86:  # denormals, which a fading state is full of, are many times slower there
            mode = self.scratch(1).address
            self.intrinsic("llvm.x86.sse.stmxcsr", ir.VoidType(), [mode])
            usual = self.code.load(mode, typ=_INT32)
            self._set_mode(mode, self.code.or_(usual, _INT32(_FLUSH_DENORMALS)))
        take, body, done = (self.code.append_basic_block() for _ in range(3))
        self.code.branch(take)
        self.code.position_at_end(take)
        task = Value(self.code, self.code.atomic_rmw("add", self._slots, _INT(1), "monotonic"))
        self.code.cbranch(task.below(count).truth, body, done)
        self.code.position_at_end(body)
        yield task
        self.code.branch(take)
        self.code.position_at_end(done)
        if x86:
            self._set_mode(mode, usual)
        self.code.ret_void()

    def _set_mode(self, address: Any, mode: Any) -> None:
        self.code.store(mode, address)
        self.intrinsic("llvm.x86.sse.ldmxcsr", ir.VoidType(), [address])

    def compile(self, *, optimise: bool = False) -> "Compiled":
        """Machine code for this CPU. Raises `OSError` where the system would not run it.

        To `optimise` takes longer, and helps short inner loops.
        """
        binding.check_jit_execution()  # LLVM itself would go on, and crash at the first call
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), jit=True
        )
        module = binding.parse_assembly(str(self._module), binding.create_context())
        module.verify()
        if optimise:
            options = binding.create_pipeline_tuning_options(speed_level=2)
            options.loop_vectorization = options.slp_vectorization = False
            passes = binding.create_pass_builder(machine, options)
            passes.getModulePassManager().run(module, passes)
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return Compiled(
            engine, ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("work"))
        )


@dataclass(frozen=True)
class Compiled:
    """A program, ready to run."""

    engine: Any  # owns the machine code
    work: Any

    def __call__(self, arguments: Sequence[Tensor | int], threads: int) -> None:
        values = [value.data_ptr() if isinstance(value, Tensor) else value for value in arguments]
        slots = (ctypes.c_int64 * (1 + len(values)))(0, *values)
        if threads == 1:
            self.work(slots)
        elif (parallel := _torch_parallel()) is not None:
            parallel(self.work, slots, threads, 0)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(self.work, [slots] * threads))


def _torch_parallel() -> Any:
    """The OpenMP pool that torch has loaded, where it is visible. Its idle threads spin for a
    while, so threads of our own would fight them for the cores."""
    with suppress(AttributeError, OSError, TypeError):
        return ctypes.CDLL(None).GOMP_parallel
    return None
