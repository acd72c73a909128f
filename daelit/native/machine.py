"""Turns a program into machine code for this processor."""

from typing import Any

import llvmlite.binding as llvm

from daelit.engine.kernels import interrupts_kept
from daelit.engine.records import Entry, Record
from daelit.native.assembly import assembled
from daelit.native.program import Program


def processor() -> Any:
    """LLVM's description of this machine. Level 1 selects instructions, and no more."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
        opt=1,
        jit=True,
    )


# So many doubles fill a register, or two of them where registers are short.
LANES = 8 if llvm.get_host_cpu_features().get("avx512f") else 4


class MachineCode:
    """A compiled program. The code lives as long as this object does."""

    def __init__(self, program: Program, lanes: int = 1) -> None:
        self.context = llvm.create_context()
        module = llvm.parse_assembly(assembled(program, lanes), self.context)
        self.engine = llvm.create_mcjit_compiler(module, processor())
        with interrupts_kept():
            self.address = self.engine.get_function_address("routine")

    def __del__(self) -> None:
        if hasattr(self, "engine"):
            self.engine.close()  # before its context

    def on(self, record: Record) -> Entry:
        """The code with its argument, as a record's field can hold it."""
        return Entry(self.address, record)
