"""From LLVM's text to PTX, with the NVPTX target that llvmlite brings.

As a program, it takes the known words as its argument, and turns its input into PTX.
"""

import json
import re
import sys
from collections.abc import Mapping
from typing import Any

import llvmlite.binding as llvm

from cfquant.backends.simd import passes

KERNEL = "kernel"
KNOWN_WORD = "known_word"  # (index, passed, after) -> the word
LANE = "llvm.nvvm.read.ptx.sreg.laneid"  # see `_with_own_lane`
THREADS = 32  # in a block, so that a small batch spreads over all multiprocessors

_TRIPLE = "nvptx64-nvidia-cuda"
_OLDEST = ("sm_75", "+ptx71")  # a driver assembles this for any later GPU too


def tidied(module: Any) -> str:
    """A linked module's text, after the work that all its kernels share."""
    for variable in module.global_variables:
        if variable.linkage == llvm.Linkage.common:  # Numba's own, which no step uses
            variable.linkage = "internal"
    passes.tidy(module, llvm.Target.from_default_triple().create_target_machine())
    text = re.sub(
        r"^(target (triple|datalayout)|@llvm\.(compiler\.)?used).*", "", str(module), flags=re.M
    )
    text = re.sub(r"^define .*?^\}", _with_own_lane, text, flags=re.M | re.S)
    return text.replace("noinline", "nounwind").replace(
        f"define void @{KERNEL}(", f"define ptx_kernel void @{KERNEL}("
    )


def _with_own_lane(function: re.Match[str]) -> str:
    """A step that reads its lane's number once, in a way that LLVM cannot share with other steps.

    LLVM would add that number to each table's offset up front, and hold all the sums in registers.
    """
    text, uses = re.subn(rf"(tail )?call i32 @{LANE}\(\).*", "add i32 %lane, 0", function[0])
    read = '  %lane = call i32 asm sideeffect "mov.u32 $0, %laneid;", "=r"()\n'
    return re.sub(r"\{\n(\S+:.*\n)?", lambda head: head[0] + read, text, count=1) if uses else text


def to_ptx(text: str, known: Mapping[int, int]) -> str:
    """The kernel in which the words at these places are constants."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(*_OLDEST, opt=3)
    text = re.sub(rf"^declare .*@{KNOWN_WORD}\(.*", _known_word(known), text, flags=re.M)
    # Told of small blocks, the assembler gives a thread all the registers that it can use.
    limit = f'"nvvm.maxntid"="{THREADS}" "nvvm.minctasm"="1"'
    text = re.sub(r"^(define ptx_kernel .*) \{$", rf"\1 {limit} {{", text, flags=re.M)
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)

    defined = [part for part in module.functions if not part.is_declaration]
    for part in defined:
        part.add_function_attribute("convergent")  # threads meet inside, so no call may be moved
    passes.tidy(module, machine)  # the branches that the words decide go before steps are copied
    for part in module.functions:
        if not part.is_declaration and part.name != KERNEL:
            part.add_function_attribute("alwaysinline")
    module = passes.optimized(module, machine)
    return machine.emit_assembly(module)


def _known_word(known: Mapping[int, int]) -> str:
    # To LLVM the copy depends on `after`, so what follows from the word stays within its step.
    copy = 'call i64 asm "mov.b64 $0, $1;", "=l,l,l"(i64 %passed, i64 %after)'
    lines, word = [f"%copy = {copy} nounwind willreturn memory(none)"], "%copy"
    for place, value in known.items():
        lines.append(f"%is{place} = icmp eq i64 %index, {place}")
        lines.append(f"%word{place} = select i1 %is{place}, i64 {value}, i64 {word}")
        word = f"%word{place}"
    head = f"define internal i64 @{KNOWN_WORD}(i64 %index, i64 %passed, i64 %after) alwaysinline {{"
    return "\n".join([head, *lines, f"ret i64 {word}", "}"])


if __name__ == "__main__":
    ptx = to_ptx(sys.stdin.buffer.read().decode(), dict(json.loads(sys.argv[1])))
    sys.stdout.buffer.write(ptx.encode())
