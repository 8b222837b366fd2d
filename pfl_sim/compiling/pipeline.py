"""Numba's compiler, made to optimise each function and turn it into machine code only once.

Left alone, Numba does both for every helper, and then again in each caller, of which the helper's code becomes a
part. A helper five calls deep is compiled six times. Here helpers stay as LLVM's text until an entry point needs them.

Numba has no public way to do this, so a release that has not been tried gets Numba's own compiler.
"""

import copy
import gc
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_NEWEST_TRIED = (0, 68)
_OUR_SYMBOLS = "_ZN7pfl_sim"


class _HelperLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def own_module(self) -> Any:
        return super()._get_module_for_linking()

    def _get_module_for_linking(self) -> Any:
        """With all that it calls, for a caller that Numba's own compiler is making."""
        module = self._final_module.clone()
        _link_into(module, self._linking_libraries)
        for function in module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
        return module


def _link_into(module: Any, libraries: list[Any]) -> None:
    """Each library and all that it calls, once. Callers go first, as LLVM takes only what is already wanted."""
    callees_first: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in callees_first:
            for callee in library._linking_libraries if isinstance(library, _HelperLibrary) else ():
                visit(callee)
            callees_first[library] = None

    for library in libraries:
        visit(library)
    for library in reversed(callees_first):
        is_helper = isinstance(library, _HelperLibrary)
        module.link_in(library.own_module() if is_helper else library._get_module_for_linking(), preserve=True)


class _EntryLibrary(JITCodeLibrary):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        _link_into(self._final_module, self._linking_libraries)
        self._linking_libraries = [each for each in self._linking_libraries if not isinstance(each, _HelperLibrary)]
        super().finalize()

    def _optimize_final_module(self) -> None:
        # As private functions, helpers are dropped once they are inlined, and no other entry point's copy is ever run.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith(_OUR_SYMBOLS):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _HelperCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        codegen = copy.copy(self.state.targetctx.codegen())
        codegen.set_env = lambda *_: None  # it would write into machine code, and there is none
        self.state.library = _HelperLibrary(codegen, function.__qualname__)
        return super().compile_extra(function)


class _EntryCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _EntryLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        # Compiling makes millions of objects that stay alive. Searching them for garbage takes a tenth of the time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


_TRIED = numba.version_info.short <= _NEWEST_TRIED
HELPER_COMPILER = _HelperCompiler if _TRIED else Compiler
ENTRY_COMPILER = _EntryCompiler if _TRIED else Compiler
