"""EVAL and FCALL: values in both directions, errors, flags, and the modules."""

import hashlib

from differential.family import Family

RELAY = "redis.setresp(ARGV[1]) return redis.{}(unpack(ARGV, 2))"
# Tells what the script was given, which converting it back would hide.
DESCRIBE = """
redis.setresp(ARGV[1])
local function describe(value)
    if type(value) == 'number' then return struct.pack('d', value) end
    if type(value) ~= 'table' then return type(value) .. ' ' .. tostring(value) end
    local parts = {}
    for key, inner in pairs(value) do
        if key ~= 'ignore_error_stats_update' then
            parts[#parts + 1] = describe(key) .. '=' .. describe(inner)
        end
    end
    table.sort(parts)
    return '{' .. table.concat(parts, ',') .. '}'
end
return describe(redis.pcall(unpack(ARGV, 2)))
"""
COUNTER = "local n = redis.call('incr', KEYS[1]) return {n, redis.call('mget', unpack(KEYS))}"
LIBRARY = """#!lua name=relay
local calls = 0
local function relay(keys, arguments)
    calls = calls + 1
    local reply = redis.call(unpack(arguments))
    return {calls, keys, reply}
end
redis.register_function('writer', relay)
redis.register_function{function_name='reader', callback=relay, flags={'no-writes'}}
"""

family = Family(setup=[["FUNCTION", "LOAD", "REPLACE", LIBRARY], ["SCRIPT", "LOAD", COUNTER]])

NUMBERS = ["0", "1", "-1", "3.5", "-3.75", "127", "128", "-32", "-33", "-128", "-129", "255", "256",
           "65535", "65536", "-32769", "2^31", "-2^31", "-2^31-1", "2^32", "2^40", "0.25"]


def text(data):
    return "'" + "".join(f"\\{byte:03}" for byte in data[:300]) + "'"


def value(draw, depth=0, special=True):
    """Lua source. No table has two keys beside its array, as their order would be undefined."""
    def inner():
        return value(draw, depth + 1, special)

    roll = draw.random() * (1 if depth < 3 else 0.6)
    if roll < 0.25:
        return draw.choice(NUMBERS)
    if roll < 0.5:
        return text(draw.value())
    if roll < 0.6:
        return draw.pick("true", "false", "cjson.null", "nil" if special else "0")
    if roll < 0.8:
        return "{" + ", ".join(draw.some(inner, 0, draw.pick(4, 4, 18) if depth == 0 else 3)) + "}"
    if not special:
        return f"{{[{text(draw.member())}]={inner()}}}"
    return draw.pick(
        f"{{ok={text(draw.value())}}}", "{err='MY own'}", "{ok=1}",
        f"{{double={draw.choice(NUMBERS)}}}", "{big_number='123456789012345678901234567890'}",
        f"{{map={{[{text(draw.member())}]={inner()}}}}}", f"{{set={{[{text(draw.member())}]=1}}}}",
        f"{{verbatim_string={{format='{draw.pick('txt', 'md')}', string={text(draw.value())}}}}}",
        "redis.status_reply('FINE')", "redis.error_reply('MY own')")


def command(draw):
    return draw.pick(
        ["GET", draw.key("string")], ["SET", draw.key("string"), draw.value()],
        ["INCRBY", draw.key("string"), draw.randint(-9, 9)], ["DEL", draw.key(), draw.key()],
        ["MGET", draw.key("string"), draw.key()], ["RPUSH", draw.key("list"), draw.value()],
        ["LPOP", draw.key("list"), 2], ["BLMPOP", 0, 1, draw.key("list"), "LEFT"],
        ["RENAME", draw.key("list"), draw.key("list")], ["SELECT", draw.pick(1, 99)], ["DBSIZE"],
        ["HGET", draw.key("hash"), draw.member()], ["PFCOUNT", "nothing"], ["PING"],
        ["PUBLISH", "channel", "message"], ["MULTI"], ["GET"], ["NO-SUCH-COMMAND"],
        ["XREAD", "BLOCK", 1, "STREAMS", draw.key("stream"), 0])


def script(name="EVAL", **keywords):
    return family.command(name, damage=False, **keywords)


@script(weight=3)
def returned(draw):
    return [f"redis.setresp({draw.pick(2, 3)}) return {value(draw)}", 0]


@script(weight=2)
@script("EVAL_RO")
def relayed(draw):
    shebang = draw.pick("", "", "#!lua\n", "#!lua flags=no-writes\n", "#!lua flags=allow-oom\n",
                        "#!lua flags=no-writes,allow-stale\n")
    return [shebang + RELAY.format(draw.pick("call", "pcall")), 0, draw.pick(2, 3), command(draw)]


@script()
def described(draw):
    return [DESCRIBE, 0, draw.pick(
        [2, command(draw)], [3, command(draw)], [3, "HGETALL", draw.key("hash")],
        [3, "SMEMBERS", draw.key("set")], [3, "ZSCORE", draw.key("zset"), draw.member()])]


@script("EVALSHA")
def counted(draw):
    keys = draw.some(lambda: draw.key("string"), 0, 3)
    sha = hashlib.sha1(COUNTER.encode()).hexdigest()
    return [draw.pick(sha, sha, sha.upper(), "0" * 40, "0"),
            len(keys) if draw.chance(0.8) else draw.integer(), keys]


@script("FCALL")
@script("FCALL_RO", weight=0.5)
def called(draw):
    return [draw.pick("writer", "reader", "READER", "nobody"), 1, draw.key(), command(draw)]


@script()
def as_json(draw):
    return [f"local text = cjson.encode({value(draw, special=False)}) "
            "return {text, cjson.encode(cjson.decode(text))}", 0]


@script()
def as_message_pack(draw):
    return [f"local packed = cmsgpack.pack({value(draw, special=False)}, 1) "
            f"return {{packed, cmsgpack.unpack_one(packed:sub(1, {draw.pick(-1, -2, -3)}))}}", 0]


@script()
def as_struct(draw):
    layout, values = draw.pick(" ", "<", ">", "!", "!2 >"), []
    for _ in range(draw.randint(0, 5)):
        field = draw.choice("b B h H l L T i I i3 I5 i8 f d x s c2 Bc0".split())
        layout += field
        if field == "Bc0":
            values += ["2", "'ab'"]
        elif field != "x":
            values.append(text(draw.member()) if field[0] in "sc" else draw.choice(NUMBERS))
    start = 1 if "c0" in layout else draw.pick(1, 1, 2)
    arguments = ", ".join([f"'{layout}'", *values])
    return [f"local packed = struct.pack({arguments}) "
            f"local values = {{struct.unpack('{layout}', packed, {start})}} "
            "for i, v in ipairs(values) do values[i] = v == v and cmsgpack.pack(v) end "
            f"return {{packed, values, (pcall(struct.size, '{layout}'))}}", 0]


@script("SCRIPT EXISTS", weight=0.2)
def exists(draw):
    return [hashlib.sha1(COUNTER.encode()).hexdigest(), draw.value()]
