import json
import shutil

import psutil
import pytest
import torch
from safetensors.torch import save_file

from localtri.errors import ModelError
from localtri.models.shards import DTYPES, INDEX, MAX_JSON_BYTES, Shards, TensorInfo, read_json

POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12\n"
TENSORS = {
    "qweight": torch.arange(600, dtype=torch.int32).view(20, 30),
    "scales": torch.linspace(0, 1, 64).bfloat16().view(2, 32),
    "scalar": torch.tensor(1.5),
    "nothing": torch.empty(0, 4),
}


def save_sharded(folder, tensors):
    folder.mkdir(exist_ok=True)
    for name, tensor in tensors.items():
        save_file({name: tensor}, folder / f"{name}.safetensors", metadata={"format": "pt"})
    weight_map = {name: f"{name}.safetensors" for name in tensors}
    (folder / INDEX).write_text(json.dumps({"metadata": {"total_size": 1}, "weight_map": weight_map}))
    return folder


def shard_with(header, data=b""):
    text = json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + data


def test_sharded_tensors_read_back_as_saved(tmp_path):
    shards = Shards(save_sharded(tmp_path, TENSORS))
    assert shards.headers["scales"] == TensorInfo("BF16", (2, 32))
    assert {name: info.nbytes for name, info in shards.headers.items()} == {
        name: tensor.nbytes for name, tensor in TENSORS.items()
    }
    torch.testing.assert_close({name: shards.read(name) for name in TENSORS}, TENSORS, rtol=0, atol=0)


@pytest.mark.parametrize("name", DTYPES)
def test_every_dtype_agrees_with_safetensors(tmp_path, name):
    data = torch.arange(48, dtype=torch.uint8) % 2
    tensor = data.view(getattr(torch, DTYPES[name][0]))
    save_file({"x": tensor}, tmp_path / "model.safetensors")
    shards = Shards(tmp_path)
    assert shards.headers == {"x": TensorInfo(name, tuple(tensor.shape))}
    assert shards.read("x").dtype == tensor.dtype
    assert torch.equal(shards.read("x").view(torch.uint8), data)


def test_streaming_does_not_keep_the_file_resident(tmp_path):
    save_file({str(i): torch.ones(1 << 19) for i in range(48)}, tmp_path / "model.safetensors")  # 96 MiB
    shards, process = Shards(tmp_path), psutil.Process()
    before = process.memory_info().rss
    for name in shards.headers:
        assert shards.read(name).sum() == 1 << 19
        assert process.memory_info().rss - before < 40 << 20


def test_fingerprint_ignores_place_and_sharding(tmp_path):
    sharded = save_sharded(tmp_path / "sharded", TENSORS)
    fingerprint = Shards(sharded).fingerprint()
    save_file(TENSORS, tmp_path / "model.safetensors")
    assert Shards(tmp_path).fingerprint() == fingerprint
    assert Shards(shutil.move(sharded, tmp_path / "moved")).fingerprint() == fingerprint


@pytest.mark.parametrize(
    "change",
    [{"scales": TENSORS["scales"] * 2}, {"scales": TENSORS["scales"].view(32, 2)}, {"bias": torch.ones(1)}],
)
def test_fingerprint_tells_other_weights_apart(tmp_path, change):
    one, other = save_sharded(tmp_path / "one", TENSORS), save_sharded(tmp_path / "other", TENSORS | change)
    assert Shards(one).fingerprint() != Shards(other).fingerprint()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "is empty"),
        (lambda data: data[:3], "cut short"),
        (lambda data: data[:30], "cut short"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data + b"x", "too long"),
        (lambda data: POINTER, "git lfs pull"),
        (lambda data: b"<!DOCTYPE html><title>Sign in</title>", "not a safetensors file"),
        (lambda data: bytes(len(data)), "damaged header"),
        (lambda data: shard_with([]), "damaged header"),
        (lambda data: shard_with({"x": {"dtype": "U8"}}), "damaged header"),
        (lambda data: shard_with({"x": {"dtype": "U8", "shape": [2], "data_offsets": [0, 1]}}), "damaged"),
        (lambda data: shard_with({"x": {"dtype": "U8", "shape": [-1], "data_offsets": [0, -1]}}), "damaged"),
        (lambda data: shard_with({"x": {"dtype": "F4", "shape": [2], "data_offsets": [0, 1]}}), "'F4'"),
    ],
)
def test_spoilt_shard_is_named_on_opening(tmp_path, spoil, message):
    shard = save_sharded(tmp_path, TENSORS) / "scales.safetensors"
    shard.write_bytes(spoil(shard.read_bytes()))
    with pytest.raises(ModelError, match=rf"scales\.safetensors.*{message}"):
        Shards(tmp_path)


def test_missing_shard_is_named(tmp_path):
    (save_sharded(tmp_path, TENSORS) / "scales.safetensors").unlink()
    with pytest.raises(ModelError, match=r"missing the shard 'scales\.safetensors'"):
        Shards(tmp_path)


def test_shard_cut_after_opening_gives_no_garbage(tmp_path):
    shards = Shards(save_sharded(tmp_path, TENSORS))
    with (tmp_path / "qweight.safetensors").open("r+b") as file:
        file.truncate(500)
    with pytest.raises(ModelError, match="cut short"):
        shards.read("qweight")


def test_absent_tensor_is_named(tmp_path):
    with pytest.raises(ModelError, match="no tensor lm_head"):
        Shards(save_sharded(tmp_path, TENSORS)).read("lm_head")


@pytest.mark.parametrize(
    "name", ["../x.safetensors", "/x.safetensors", r"..\x.safetensors", "C:x.safetensors", "x.bin", "", 7]
)
def test_index_may_name_only_shards_beside_it(tmp_path, name):
    (tmp_path / INDEX).write_text(json.dumps({"weight_map": {"x": name}}))
    with pytest.raises(ModelError, match="no safetensors file in the same folder"):
        Shards(tmp_path)


@pytest.mark.parametrize("index", [{}, {"weight_map": {}}, {"weight_map": ["x.safetensors"]}])
def test_index_without_a_weight_map_is_refused(tmp_path, index):
    (tmp_path / INDEX).write_text(json.dumps(index))
    with pytest.raises(ModelError, match="no weight_map"):
        Shards(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_json_reads_the_same_in_any_unicode_encoding(tmp_path, encoding):
    (tmp_path / "a.json").write_bytes('{\r\n  "name": "通义"\r\n}\r\n'.encode(encoding))
    assert read_json(tmp_path / "a.json") == {"name": "通义"}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "not valid JSON"),
        (b'{"a": 1,}', "line 1"),
        (b'{"a": "\xff"}', "not valid JSON"),
        pytest.param(b"[" * 100_000, "not valid JSON", id="deep"),
        (b"[]", "not a JSON object"),
        (POINTER, "git lfs pull"),
    ],
)
def test_broken_json_is_explained(tmp_path, data, message):
    (tmp_path / "a.json").write_bytes(data)
    with pytest.raises(ModelError, match=message):
        read_json(tmp_path / "a.json")


def test_huge_json_is_refused(tmp_path):
    with (tmp_path / "a.json").open("wb") as file:
        file.truncate(MAX_JSON_BYTES + 1)
    with pytest.raises(ModelError, match="too large"):
        read_json(tmp_path / "a.json")
