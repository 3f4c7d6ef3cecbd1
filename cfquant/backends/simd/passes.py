"""LLVM's optimizations, in the order that suits kernel code on any target."""

from typing import Any

import llvmlite.binding as llvm

UNROLL = "llvm.loop.unroll.full"  # what `loops` asks for

_TIDYING = (
    *("sroa", "simplify_cfg", "instruction_combine", "always_inliner"),
    *("ipsccp", "global_dead_code_eliminate", "sroa", "instruction_combine", "simplify_cfg"),
    "global_dead_code_eliminate",
)


def tidy(module: Any, machine: Any) -> None:
    """Cheap passes around the inlining. A step is tidied once, before it is copied."""
    manager = llvm.create_new_module_pass_manager()
    for name in _TIDYING:
        getattr(manager, f"add_{name}_pass")()
    manager.run(module, _builder(machine))


def optimized(module: Any, machine: Any) -> Any:
    """A module after all passes."""
    tidy(module, machine)
    for function in module.functions:
        if "!llvm.loop" in str(function):  # only `loops` marks any
            builder = _builder(machine)
            builder.getFunctionPassManager().run(function, builder)
    # The loops that are left have no constant length, and LLVM would warn of each.
    text = str(module).replace(UNROLL, "llvm.loop.unroll.disable")
    # Without a frame pointer, x86 cannot align the vectors that it spills.
    module = llvm.parse_assembly(text.replace("noinline", 'noinline "frame-pointer"="all"'))
    builder = _builder(machine)
    builder.getModulePassManager().run(module, builder)
    return module


def _builder(machine: Any) -> Any:
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    # The lanes are explicit, and so is the unrolling.
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_interleaving = options.loop_unrolling = False
    return llvm.create_pass_builder(machine, options)
