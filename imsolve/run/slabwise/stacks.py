"""Stacks of planes in float32, on disk or in memory, of which some rows of some planes move at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from ...base.arguments import LARGE, Shape
from ...files.atomic import writing
from ...files.errors import FileError
from ...operators.large import zeros
from ...operators.threads import map_on_threads


class Stack(Protocol):
    """Its `shape` is (planes, rows, columns). In what is read into, each plane must be contiguous."""

    shape: Shape

    def read(self, planes: range, rows: range, out: Tensor) -> Tensor: ...
    def write(self, planes: range, rows: range, values: Tensor) -> None: ...


def new_stack(shape: Shape, path: Path | None, device: str = "cpu") -> Stack:
    """Return zeros in a new file, or without a `path` in the device's memory."""
    return StackInMemory(shape, device) if path is None else StackOnDisk.create(shape, path)


def empty(*shape: int, device: str = "cpu") -> Tensor:
    return torch.empty(shape, dtype=torch.float32, device=device)


def whole_planes(stack: Stack, planes: range, device: str = "cpu") -> Tensor:
    return stack.read(planes, range(stack.shape[1]), empty(len(planes), *stack.shape[1:], device=device))


def runs(numbers: range, values_of_each: int, values: int = LARGE) -> Iterator[range]:
    """Cut the numbers into runs that hold about so many values."""
    step = max(values // values_of_each, 1)
    return (numbers[first : first + step] for first in range(0, len(numbers), step))


def copy_stack(source: Stack, target: Stack) -> None:
    for planes in runs(range(source.shape[0]), math.prod(source.shape[1:])):
        target.write(planes, range(source.shape[1]), whole_planes(source, planes))


class StackInMemory:
    def __init__(self, shape: Shape, device: str) -> None:
        self.shape = shape
        self._values = zeros(empty(0, device=device), shape)

    def _part(self, planes: range, rows: range) -> Tensor:
        return self._values[planes.start : planes.stop : planes.step, rows.start : rows.stop]

    def read(self, planes: range, rows: range, out: Tensor) -> Tensor:
        return out.copy_(self._part(planes, rows).to(out.device))

    def write(self, planes: range, rows: range, values: Tensor) -> None:
        self._part(planes, rows).copy_(values)


class StackOnDisk:
    """The file has no header. It is not mapped, since mapped pages would count as the process's memory."""

    def __init__(self, shape: Shape, path: Path) -> None:
        self.shape = shape
        self.path = path

    @classmethod
    def create(cls, shape: Shape, path: Path) -> StackOnDisk:
        with writing(path), open(path, "wb") as file:
            file.truncate(4 * math.prod(shape))
        return cls(shape, path)

    def read(self, planes: range, rows: range, out: Tensor) -> Tensor:
        if not out.is_cpu:
            for run in runs(range(len(planes)), max(out[0].numel(), 1), 8 * LARGE):
                part = slice(run.start, run.stop)
                out[part].copy_(self.read(planes[part], rows, empty(len(run), *out.shape[1:])))
            return out

        def into(file: Any, plane: Any) -> None:
            if file.readinto(plane.data) != plane.nbytes:
                raise FileError(self.path, "the file is cut short")

        self._transfer(into, "rb", planes, rows, out)
        return out

    def write(self, planes: range, rows: range, values: Tensor) -> None:
        def out_of(file: Any, plane: Any) -> None:
            file.write(plane.data if plane.flags.c_contiguous else plane.tobytes())

        size = max(values[0].numel(), 1)
        with writing(self.path):
            for run in runs(range(len(planes)), size, values.numel() if values.is_cpu else 8 * LARGE):
                part = slice(run.start, run.stop)
                self._transfer(out_of, "rb+", planes[part], rows, values[part])

    def _transfer(self, move: Any, mode: str, planes: range, rows: range, values: Tensor) -> None:
        array, threads = values.numpy(force=True), torch.get_num_threads()

        def move_share(thread: int) -> None:
            with open(self.path, mode) as file:
                for place in range(len(planes) * thread // threads, len(planes) * (thread + 1) // threads):
                    file.seek(4 * self.shape[2] * (planes[place] * self.shape[1] + rows.start))
                    move(file, array[place])

        if array.size:
            map_on_threads(move_share, range(threads), array.size)
