"""The Lua files as one library of Redis functions. Each file is a module that `require`s what it takes."""

import hashlib
from pathlib import Path

from positions.runtime.formats import fields

PREFIX = "reflector_"

# Each is the file of that name, which returns a function of the message and the server's identity.
# A full Redis takes no new order, but everything that makes room or stops trading.
_FLAGS = {
    "check": "",
    "probe": "",
    "change": "'allow-oom'",
    "sweep": "'allow-oom'",
    "stop": "'allow-oom'",
    "lookup": "'no-writes'",
    "read": "'no-writes'",
}

# While a library loads, Lua's own functions are out of reach, so modules are run at their first use.
_START = """
local modules, loaded = {}, {}
local function require(name)
  loaded[name] = loaded[name] or modules[name]()
  return loaded[name]
end
local function entry(name)
  return function(keys, arguments)
    require('tree').open(keys[1])
    return require(name)(cmsgpack.unpack(arguments[1]), arguments[2])
  end
end
"""


class Library:
    """Named after its text, so that no process ever calls another version's."""

    def __init__(self, modules: dict[str, str]) -> None:
        body = _START + "".join(
            f"modules.{name} = function()\n{text}\nend\n" for name, text in modules.items()
        )
        self.name = name = f"{PREFIX}{hashlib.sha256((body + repr(_FLAGS)).encode()).hexdigest()[:16]}"
        self.functions = {entry: f"{name}_{entry}" for entry in _FLAGS}
        self.source = f"#!lua name={name}{body}" + "".join(
            f"redis.register_function{{ function_name = '{self.functions[entry]}', "
            f"callback = entry('{entry}'), flags = {{ {flags} }} }}\n"
            for entry, flags in _FLAGS.items()
        )


def modules() -> dict[str, str]:
    files = sorted((Path(__file__).parent / "lua").rglob("*.lua"))
    return {"fields": fields.lua_module(), **{path.stem: path.read_text() for path in files}}
