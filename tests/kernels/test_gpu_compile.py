"""Every kernel and tile compiles for the target cards at Qwen3-32B's shapes, and fits them.

The interpreter cannot compile, so the tests run this file as a script without it. By hand,
`python tests/kernels/test_gpu_compile.py 86 float16/int8` prints one JSON line for each binary.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from localtri_kernels import Rotation, gpu
from localtri_kernels.checks import Inputs, Shapes, cases
from localtri_kernels.gpu.tiles import SCHEMES, candidates

QWEN3_32B = Shapes(5120, 25600, 64, 8, 128, 128, torch.float16, torch.float16, capacity=2176, chunk=2048)
SHARED_MEMORY = 101_376  # the most that a block may have on sm_86, sm_89 and sm_120
TYPES = {
    86: [
        "float16/float16",
        "float16/int8",
        "bfloat16/bfloat16",
        "bfloat16/int8",
        "float32/float32",
        "float32/int8",
    ],
    89: ["float16/float16", "float16/int8"],
    120: ["float16/float16", "float16/int8"],
}


def launches(shapes, configs):
    kernels = gpu.kernels(configs)
    with gpu.recording() as recorded:
        for case in cases(shapes):
            case.run(kernels, Inputs(shapes, "meta"))
        for outputs, inputs in shapes.projections.values():
            new = Inputs(shapes, "meta")
            for tokens in (1, 2, 17, 64, shapes.chunk):
                kernels.matmul(new.normal(tokens, inputs), new.weight(outputs, inputs), None)
    return recorded


def specialise(launch, target):
    """The source and options that Triton itself derives from a launch's arguments."""
    kernel, backend = launch.kernel, make_backend(target)
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    bound = bind(*launch.arguments, **launch.constants)
    options, signature, constants, hints = kernel._pack_args(backend, launch.constants, *bound)
    return ASTSource(kernel, signature, constants, hints), options


def inspect(binary):
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(binary.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
    registers, stack = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
    instructions = re.findall(r"^\s*(?:@!?%\w+\s+)?([a-z][\w.:]+)\s", binary.asm["ptx"], re.MULTILINE)
    return {
        "registers": int(registers),
        "stack": int(stack),
        "shared": binary.metadata.shared,
        "ptx": Counter(instructions),
    }


def compile_all(architecture, types):
    target, done = GPUTarget("cuda", architecture, 32), set()
    for pair in types:
        dtype, kv_dtype = (getattr(torch, name) for name in pair.split("/"))
        shapes = replace(QWEN3_32B, dtype=dtype, kv_dtype=kv_dtype)
        others = [{scheme: tile} for scheme in SCHEMES for tile in candidates(scheme, dtype)[1:]]
        for configs in [None, *(others if dtype == torch.float16 else [])]:
            for launch in launches(shapes, configs):
                source, options = specialise(launch, target)
                if (key := (source.hash(), options.hash())) not in done:
                    done.add(key)
                    binary = triton.compile(source, target, options.__dict__)
                    about = {"kernel": source.name, "types": pair, "constants": launch.constants}
                    yield about | inspect(binary)


def variants_by_kernel():
    """How many binaries each kernel needs as the lengths, and the offsets of views, vary."""
    target, kernels = GPUTarget("cuda", 86, 32), gpu.kernels()
    new = Inputs(replace(QWEN3_32B, kv_dtype=torch.int8), "meta")
    with gpu.recording() as recorded:
        for size in (1, 2, 3, 16, 17, 33, 48, 65, 128, 1001, 2048):
            cache, index = new.cache(1, 2 * size), new.indices(*range(2 * size))[size:]
            kv, q, moves = cache[0].span(size, 2 * size), new.queries(size), index.long().expand(8, -1)
            rotation = Rotation(new.uniform(0, 1, size, 64), new.uniform(0, 1, size, 64))
            kernels.matmul(new.normal(size, 5120), new.weight(51200, 5120), None)
            kernels.add_norm(new.normal(size, 5120), new.uniform(0, 1, size, 5120), new.normal(5120), 1e-6)
            kernels.swiglu(new.normal(size, 51200))
            kernels.rope_write(new.normal(size, 10240), rotation, None, cache, index, index)
            kernels.attend(q, kv, False, kernels.attend(q, kv, True, None))
            kernels.attend_decode(q, cache, index, index)
            for horizon in (-(2**40), -size, 0, 1, 16, size, 2**40):
                kernels.heat(q, kv, new.uniform(0, 1, size * 65)[size:].view(size, 64), horizon)
            kernels.score(kv, new.uniform(0, 1, 64, 128), new.uniform(0, 1, 64, 64))
            kernels.compact(kv, moves, moves)
    sources = (specialise(launch, target)[0] for launch in recorded)
    return Counter({source.hash(): source.name for source in sources}.values())


def run_apart(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, __file__, *map(str, arguments)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.fixture(scope="module")
def jobs():
    with ThreadPoolExecutor(2) as pool:
        yield {card: pool.submit(run_apart, card, *types) for card, types in TYPES.items()}


@pytest.fixture(params=TYPES, ids="sm_{}".format)
def binaries(request, jobs):
    return jobs[request.param].result()


def of(binaries, *kernels, types=""):
    found = [b for b in binaries if b["kernel"] in kernels and b["types"].startswith(types)]
    assert {b["kernel"] for b in found} == set(kernels)
    return found


def count(binary, pattern):
    return sum(times for instruction, times in binary["ptx"].items() if re.match(pattern, instruction))


def test_every_kernel_compiles(binaries):
    sources = "".join(path.read_text("utf-8") for path in Path(gpu.__file__).parent.glob("*.py"))
    launched = set(re.findall(r"launch\(\s*(_\w+),", sources))
    assert {binary["kernel"] for binary in binaries} == launched


def test_every_kernel_fits_shared_memory_and_does_not_spill(binaries):
    unfit = [
        str(binary | {"ptx": ...})
        for binary in binaries
        if binary["shared"] > SHARED_MEMORY or binary["stack"]
    ]
    assert not unfit, "\n".join(unfit)


def test_gemv_loads_128_bits_at_a_time(binaries):
    for binary in of(binaries, "_gemv"):
        assert count(binary, r"ld\.global.*evict_first.*v4\.b32") == binary["constants"]["BLOCK_N"]


def test_no_weight_or_key_is_converted_from_an_integer(binaries):
    for binary in of(binaries, "_gemv", "_gemm", "_attend", "_attend_decode", "_heat", "_score"):
        # Attention's last logarithm converts its exponent, which is how a card computes one.
        logarithms = count(binary, r"cvt\.rn\.f32\.s32") if "attend" in binary["kernel"] else 0
        assert count(binary, r"cvt\.rn\.b?f(16|32)\.[su]") == logarithms <= 8, binary["kernel"]


def test_float16_runs_on_tensor_cores_behind_asynchronous_copies(binaries):
    for binary in of(binaries, "_gemm", "_attend", "_attend_decode", "_heat", types="float16"):
        assert count(binary, r"mma\.sync.*f32\.f16\.f16") and count(binary, r"cp\.async\.cg"), binary[
            "kernel"
        ]


def test_float32_is_never_rounded_for_tensor_cores(jobs):
    for binary in of(
        jobs[86].result(), "_gemm", "_attend", "_attend_decode", "_heat", "_score", types="float32"
    ):
        assert not count(binary, "mma"), binary["kernel"]


def test_lengths_cause_no_recompiling():
    [variants] = run_apart("variants")
    # Four heights of matmul tile, two of attention and of heat tile, and a merge for each attention kernel.
    assert {name: n for name, n in variants.items() if n > 1} == {
        "_gemm": 4,
        "_attend": 2,
        "_heat": 2,
        "_merge_splits": 2,
    }


if __name__ == "__main__":
    job, *types = sys.argv[1:]
    for report in [variants_by_kernel()] if job == "variants" else compile_all(int(job), types):
        print(json.dumps(report), flush=True)
