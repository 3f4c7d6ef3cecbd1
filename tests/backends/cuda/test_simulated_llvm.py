"""The simulator on what LLVM emits. The same IR, compiled for this CPU, gives the truth."""

import ctypes
import itertools

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch

from cfquant.backends.simd.cuda.driver import Function
from tests.backends.simulator import SCHEDULES, Kernel
from tests.backends.simulator.cuda_cases import BLOCKS, INDEX, THREADS, inputs
from tests.backends.simulator.stand_in import StandIn

TYPES = {
    "i8": "int8_t",
    "i16": "int16_t",
    "i32": "int32_t",
    "i64": "int64_t",
    "float": "float",
    "double": "double",
}
# In the IR below, T stands for the type under test. `body` turns %a, %b and %c into %r.
ELEMENT = """
{outside}
define void @element(ptr %in, ptr %out, i32 %i) alwaysinline {{
start:
  %pa = getelementptr T, ptr %in, i32 %i
  %pb = getelementptr T, ptr %pa, i32 {count}
  %pc = getelementptr T, ptr %pb, i32 {count}
  %a = load T, ptr %pa
  %b = load T, ptr %pb
  %c = load T, ptr %pc
  {body}
  %pr = getelementptr T, ptr %out, i32 %i
  store T %r, ptr %pr
  ret void
}}
"""
ENTRY = f"""
define ptx_kernel void @probe([2 x i64] %words) {{
  %first = extractvalue [2 x i64] %words, 0
  %second = extractvalue [2 x i64] %words, 1
  %in = inttoptr i64 %first to ptr
  %out = inttoptr i64 %second to ptr
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %before = mul i32 %block, {THREADS}
  %i = add i32 %before, %thread
  call void @element(ptr %in, ptr %out, i32 %i)
  ret void
}}
"""


def integer_bodies(bits):
    for name in ("add", "sub", "mul", "and", "or", "xor"):
        yield f"%r = {name} T %a, %b"
    for name in ("shl", "lshr", "ashr"):
        yield f"%n = and T %b, {bits - 1}\n%r = {name} T %a, %n"
        yield f"%n = {name} T %a, 3\n%r = and T %n, 28"
    for name in ("sdiv", "udiv", "srem", "urem"):
        yield f"%odd = or T %b, 1\n%n = and T %odd, -3\n%r = {name} T %a, %n"  # neither 0 nor -1
        yield f"%r = {name} T %a, 7"
    for name in ("smin", "smax", "umin", "umax", "sadd.sat", "usub.sat"):
        yield f"%r = call T @llvm.{name}(T %a, T %b)"
    for name in ("abs", "ctlz", "cttz"):
        yield f"%r = call T @llvm.{name}(T %a, i1 false)"
    for name in ("ctpop", "bitreverse", *["bswap"] * (bits > 8)):
        yield f"%r = call T @llvm.{name}(T %a)"
    for name in ("fshl", "fshr"):
        yield f"%r = call T @llvm.{name}(T %a, T %b, T %c)"
    for name in ("eq", "ne", "slt", "sge", "ule", "ugt"):
        yield f"%p = icmp {name} T %a, %b\n%q = trunc T %c to i1\n%s = xor i1 %p, %q\n" + (
            "%r = sext i1 %s to T"
        )
    for name in ("smul", "umul", "uadd", "ssub"):
        yield f"""%both = call {{T, i1}} @llvm.{name}.with.overflow(T %a, T %b)
            %p = extractvalue {{T, i1}} %both, 1\n%r = zext i1 %p to T"""
    for widen in ("sext", "zext"):
        yield f"%low = trunc T %a to i5\n%r = {widen} i5 %low to T"
        yield f"""%x = {widen} T %a to i128\n%y = {widen} T %b to i128\n%z = mul i128 %x, %y
            %s = add i128 %z, %x\n%high = lshr i128 %s, {bits}\n%r = trunc i128 %high to T"""


def float_bodies(other):
    for name in ("fadd", "fsub", "fmul", "fdiv", "fmul contract"):
        yield f"%r = {name} T %a, %b"
    yield "%r = fneg T %a"
    yield "%r = fdiv T 1.0, %a"
    yield "%r = call T @llvm.fma(T %a, T %b, T %c)"
    for name in ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "round", "roundeven"):
        yield f"%r = call T @llvm.{name}(T %a)"
    for name in ("copysign", "minimum", "maximum"):
        yield f"%r = call T @llvm.{name}(T %a, T %b)"
    for name in ("minnum", "maxnum"):  # these may return either zero
        yield f"%m = call T @llvm.{name}(T %a, T %b)\n%r = fadd T %m, 0.0"
    orders = map("".join, itertools.product("ou", ("eq", "ne", "lt", "le", "gt", "ge")))
    for name in (*orders, "ord", "uno"):
        yield f"%p = fcmp {name} T %a, %b\n%r = select i1 %p, T %c, T 2.0"
    yield "%p = call i1 @llvm.is.fpclass(T %a, i32 144)\n%r = uitofp i1 %p to T"
    for sign, kind in itertools.product("su", ("i8", "i16", "i32", "i64")):
        yield f"%n = call {kind} @llvm.fpto{sign}i.sat(T %a)\n%r = {sign}itofp {kind} %n to T"
    there, back = ("fpext", "fptrunc") if other == "double" else ("fptrunc", "fpext")
    yield f"%x = {there} T %a to {other}\n%y = fmul {other} %x, %x\n%r = {back} {other} %y to T"


ARITHMETIC = [
    *((f"i{bits}", body) for bits in (8, 16, 32, 64) for body in integer_bodies(bits)),
    *(("float", body) for body in float_bodies("double")),
    *(("double", body) for body in float_bodies("float")),
]
ARMS = range(12)
# An instruction that the PTX must hold for the case to mean anything -> (body, outside)
STRUCTURES = {
    "brx.idx": (
        "%k = and T %a, 15\nswitch T %k, label %done ["
        + " ".join(f"T {k}, label %arm{k}" for k in ARMS)
        + "]\n"
        + "".join(f"arm{k}:\n%v{k} = udiv T %b, {k + 3}\nbr label %done\n" for k in ARMS)
        + "done:\n%r = phi T [%c, %start]"
        + "".join(f", [%v{k}, %arm{k}]" for k in ARMS),
        "",
    ),
    "call.uni": (
        """%x = call {T, T} @twice(T %a, i8 -3)\n%x0 = extractvalue {T, T} %x, 0
        %y = call {T, T} @twice(T %x0, i8 5)\n%y1 = extractvalue {T, T} %y, 1
        %r = add T %x0, %y1""",
        """define {T, T} @twice(T %x, i8 %by) noinline {
            %n = sext i8 %by to T\n%p = call T @once(T %x, T %n)\n%q = call T @once(T %p, T %x)
            %s = insertvalue {T, T} poison, T %p, 0\n%t = insertvalue {T, T} %s, T %q, 1
            ret {T, T} %t
        }
        define T @once(T %x, T %y) noinline {
            %p = icmp slt T %x, 0\nbr i1 %p, label %early, label %late
            early:\nret T %y
            late:\n%z = urem T %y, 1000003\n%w = xor T %z, %x\nret T %w
        }""",
    ),
    "st.param": (
        """%own = alloca [2 x T]\n%next = getelementptr T, ptr %own, i32 1
        store T %a, ptr %own\nstore T %b, ptr %next
        %r = call T @pick(ptr byval([2 x T]) %own, T %c)""",
        """define T @pick(ptr byval([2 x T]) %pair, T %c) noinline {
            %k = and T %c, 1\n%p = getelementptr T, ptr %pair, T %k\n%x = load T, ptr %p\nret T %x
        }""",
    ),
    "cvta.local": (
        "%own = alloca T\nstore T %a, ptr %own\ncall void @bump(ptr %own)\n%r = load T, ptr %own",
        """define void @bump(ptr %p) noinline {
            %x = load T, ptr %p\n%y = add T %x, 1\nstore T %y, ptr %p\nret void
        }""",
    ),
    "ld.v2": (
        """%even = and i32 %i, -2\n%p = getelementptr T, ptr %in, i32 %even
        %v = load <2 x T>, ptr %p\n%r = call T @llvm.vector.reduce.mul(<2 x T> %v)""",
        "",
    ),
    "0xFF00(": (
        """%p = getelementptr i8, ptr @packed, i32 1\n%table = load volatile ptr, ptr %p, align 1
        %k = and T %a, 1\n%q = getelementptr T, ptr %table, T %k\n%r = load T, ptr %q""",
        """@table = internal global [2 x T] [T -5, T 77]
        @packed = internal global <{i8, ptr}> <{i8 1, ptr @table}>""",
    ),
}


def machine_for(triple, **options):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        return llvm.Target.from_triple(triple).create_target_machine(**options)
    except RuntimeError:
        pytest.skip(f"this llvmlite cannot compile for {triple}")


def parsed(kind, text, machine):
    header = f'target datalayout = "{machine.target_data}"\n'
    module = llvm.parse_assembly(header + text.replace("T", kind))
    module.triple = machine.triple
    module.verify()
    return module


def on_the_cpu(kind, text, given):
    machine = machine_for(llvm.get_process_triple())
    found = np.zeros_like(given[0])
    with llvm.create_mcjit_compiler(parsed(kind, text, machine), machine) as engine:
        engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int32)
        element, arrays = signature(engine.get_function_address("element")), (given, found)
        addresses = [array.ctypes.data for array in arrays]
        for i in range(len(found)):
            element(*addresses, i)
    return found


def to_ptx(kind, text, cpu):
    machine = machine_for("nvptx64-nvidia-cuda", cpu=cpu, features="+ptx71")
    return machine.emit_assembly(parsed(kind, text, machine))


def check(kind, body, outside="", cpu="sm_75", schedules=("lockstep",)):
    """Returns the PTX, having found that it gives the CPU's results."""
    text, given = ELEMENT.format(body=body, outside=outside, count=len(INDEX)), inputs(TYPES[kind])
    truth = on_the_cpu(kind, text, given)
    ptx = to_ptx(kind, text + ENTRY, cpu)
    for schedule in schedules:
        found = np.full_like(truth, 99)
        memory = [(array.ctypes.data, array.nbytes) for array in (given, found)]
        Kernel(ptx).launch(BLOCKS, THREADS, [address for address, _ in memory], memory, schedule)
        np.testing.assert_array_equal(found, truth)
        np.testing.assert_array_equal(np.signbit(found[truth == 0]), np.signbit(truth[truth == 0]))
    return ptx


@pytest.mark.parametrize(("kind", "body"), ARITHMETIC, ids=lambda text: " ".join(text.split()))
def test_arithmetic(kind, body):
    check(kind, body)


@pytest.mark.parametrize("kind", ["i32", "i64"])
@pytest.mark.parametrize("instruction", STRUCTURES)
def test_branches_calls_and_memory(kind, instruction):
    assert instruction in check(kind, *STRUCTURES[instruction], "sm_80", SCHEDULES)


# Half h of the warp adds its neighbours' values to its own words[1 + h] times.
HALVES = """
define ptx_kernel void @halves(ptr byval([3 x i64]) align 8 %words) {
start:
  %lane = call i32 @llvm.nvvm.read.ptx.sreg.laneid()
  %first = and i32 %lane, 16
  %mask = shl i32 65535, %first
  %half = lshr i32 %lane, 4
  %own = getelementptr [3 x i64], ptr %words, i32 0, i32 1
  %word = getelementptr i64, ptr %own, i32 %half
  %rounds = load i64, ptr %word
  %next = add i32 %lane, 1
  br label %again
again:
  %round = phi i64 [0, %start], [%done, %again]
  %x = phi i32 [%lane, %start], [%sum, %again]
  %y = call i32 @llvm.nvvm.shfl.sync.idx.i32(i32 %mask, i32 %x, i32 %next, i32 4127)
  %sum = add i32 %x, %y
  call void @llvm.nvvm.bar.warp.sync(i32 %mask)
  %done = add i64 %round, 1
  %unfinished = icmp ult i64 %done, %rounds
  %more = call i1 @llvm.nvvm.vote.any.sync(i32 %mask, i1 %unfinished)
  br i1 %more, label %again, label %end
end:
  %most = call i32 @llvm.nvvm.redux.sync.max(i32 %sum, i32 %mask)
  %below = sub i32 %most, %sum
  %out = load ptr, ptr %words
  %cell = getelementptr i32, ptr %out, i32 %lane
  store i32 %below, ptr %cell
  ret void
}
"""


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_half_warps_go_their_own_ways_behind_the_driver(schedule, monkeypatch):
    stand_in = StandIn(schedule).install(monkeypatch)
    found, rounds = torch.zeros(2, 16, dtype=torch.int32), (3, 7)
    function = Function(to_ptx("i32", HALVES, "sm_80"), "halves", 0)
    function.launch(1, 32, 0, np.array([found.data_ptr(), *rounds]))
    for half, x, count in zip(found, torch.arange(32).view(2, 16), rounds, strict=True):
        for _ in range(count):
            x = x + x.roll(-1)
        assert half.tolist() == (x.max() - x).tolist()
    if schedule == "lockstep":  # the halves share the rounds that both make
        assert stand_in.launches[0].kernel.executed()["shfl.sync.idx.b32"] == max(rounds)
