"""Scripts and functions. differential/families/scripts.py compares their values with Redis's."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import block, shard_counts, statistic
from tools.resp import Error

KEYS = [f"key:{number}" for number in range(12)]
OUT_OF_MEMORY = "OOM command not allowed when used memory > 'maxmemory'."


def library(name, **functions):
    lines = [f"redis.register_function('{function}', function(keys, arguments) {body} end)"
             for function, body in functions.items()]
    return "\n".join([f"#!lua name={name}", *lines])


SCRIPTS = r"""
    return missing
    redis.call = nil
    error('plain', 0)
    error({err='MY own'})
    error()
    return 1 +
    local t; return t.field
    return redis.call()
    return redis.call('get', {})
    return redis.call('incrby', 'a', 'b')
    return {pcall(redis.call, 'incrby', 'a', 'b')}
    return {xpcall(function() redis.call('get') end, function(problem) return problem.err end)}
    local function f()|return redis.call('get')|end|f()
    local function f()|return cjson.decode('[')|end|f()
    local call = redis.call|return call('get')
    local function down(n) if n == 0 then return 7 end return down(n - 1) end return down(1e5)
    local function both() return select(1, 1, 2) end return {both()}
    return function() end
    return "\.\d\x41\z\65\\\"" .. [[\.]]
    return {redis.error_reply('word'), redis.error_reply('-MY own'), redis.status_reply(1)}
    return {redis.sha1hex(''), redis.sha1hex(12), redis.REPL_ALL, redis.replicate_commands()}
    redis.setresp(4)
    redis.set_repl(4)
    redis.log(9, 'text')
    return {redis.acl_check_cmd('get', 'a'), pcall(redis.acl_check_cmd, 'nothing')}
    math.randomseed(7) return {tostring(math.random()), math.random(1000), math.random(5, 50)}
    return math.random(3, 2)
    local t = {} for word in string.gfind('a b', '%a') do t[#t + 1] = word end return t
    return {math.mod(-7, 3), bit.tohex(255, -20), bit.band('5', 3), ('a'):rep(2)}
    local n = 0 for _ in pairs(struct) do n = n + 1 end return {n, type(rawget(_G, 'redis'))}
    return loadstring('return KEYS')()
    return unpack({}, 1, 1e7)
    local t = {} t[1] = t return cjson.encode(t)
    cjson.encode_sparse_array(true) return cjson.encode({[1e9] = 1})
    local t = {} t.x = t return cmsgpack.pack(t, 0.1, 2^64, -2^63, string.rep('a', 70000))
    return {cmsgpack.unpack_limit('\1\2\3', 1, 1)}
    return cmsgpack.unpack('\221\255\255\255\255')
    return cmsgpack.unpack('\193')
    return struct.pack('i33', 1)
    return struct.unpack('b', 'a', -1)
    redis.call('sadd', 's', 'b', 'c', 'a') return redis.call('sort', 's', 'by', 'nothing')
    #!lua
    #!other|return 1
    #!lua option=1|return 1
    #!lua flags=no-writes,|return 1
    #!lua flags=allow-stale,no-cluster flags=no-writes|return redis.call('del', 'a')
"""
LIBRARIES = """
    return 1
    #!lua|
    #!lua name=a|
    #!other name=a|
    #!lua name=a-b|
    #!lua name=a name=b|
    #!lua name=a|return +
    #!lua name=a|return math.pi
    #!lua name=a|redis.call('ping')
    #!lua name=a|redis.register_function('f', 1)
    #!lua name=a|redis.register_function{function_name='f'}
    #!lua name=a|redis.register_function{flags={'other'}}
    #!lua name=a|local f = function() end for i = 1, 2 do redis.register_function('f', f) end
    #!lua name=a|redis.register_function{function_name='f', description='d', callback=redis.log}
    #!lua name=a|redis.register_function('g', function() end)
    #!lua name=b|redis.register_function('F', function() end)
"""


def sources(lines):
    return [line.strip().replace("|", "\n") for line in lines.strip().splitlines()]


def test_errors_and_the_language_equal_those_of_redis(start_server, start_oracle):
    ours, theirs = start_server().client(), start_oracle().client()
    for request in [*(["EVAL", source, 0] for source in sources(SCRIPTS)),
                    *(["FUNCTION", "LOAD", source] for source in sources(LIBRARIES)),
                    *(line.split() for line in [
                        "FUNCTION LIST WITHCODE LIBRARYNAME A*", "FUNCTION LIST LIBRARYNAME",
                        "FUNCTION STATS", "FUNCTION KILL", "FUNCTION DELETE A", "FCALL f x",
                        "FUNCTION DELETE a", "FCALL f 0", "FUNCTION FLUSH now", "SCRIPT KILL",
                        "FUNCTION RESTORE x", "SCRIPT FLUSH now", "SCRIPT DEBUG NO"])]:
        assert ours(*request) == theirs(*request), request


def test_numbers_become_arguments_in_their_shortest_form(client):
    script = "local t = {} for i, n in ipairs{%s} do t[i] = redis.call('echo', n) end return t"
    assert client("EVAL", script % "0.1, 1e8, -0.0, 1e19, 1/0", 0) == [
        b"0.1", b"100000000", b"0", b"1e+19", b"inf"]


def test_the_debugger_is_refused(client):
    assert client("SCRIPT", "DEBUG", "YES") == Error("ERR Shoal has no Lua debugger")


def test_a_file_with_a_byte_order_mark_and_crlf_loads(start_server):
    client = start_server().client()
    assert client("EVAL", "\ufeff#!lua flags=no-writes\r\nreturn 1\r\n", 0) == 1
    source = "\ufeff" + library("saved", f="return 2").replace("\n", "\r\n")
    assert client.pipeline([["FUNCTION", "LOAD", source], ["FCALL", "f", 0]]) == [b"saved", 2]


def test_a_script_is_known_to_every_reactor_until_it_is_flushed(start_server):
    server = start_server(shards=4)
    clients = [server.client() for _ in range(4)]
    script = "return redis.call('incr', KEYS[1])"
    sha = hashlib.sha1(script.encode()).hexdigest()
    assert clients[0].pipeline([["EVAL", script, 1, "n"], ["SCRIPT", "EXISTS", sha]]) == [1, [1]]
    assert [client("EVALSHA", sha, 1, "n") for client in clients] == [2, 3, 4, 5]
    assert statistic(clients[0], "number_of_cached_scripts") == 1
    assert statistic(clients[0], "used_memory_lua") > 0
    clients[1]("SCRIPT", "FLUSH")
    assert statistic(clients[0], "used_memory_scripts") == 0
    assert clients[2].pipeline([["EVALSHA", sha, 1, "n"], ["EVAL", "return 'other'", 0]]) == [
        Error("NOSCRIPT No matching script. Please use EVAL."), b"other"]


def test_only_a_script_that_may_leave_its_keys_takes_every_shard(start_server):
    client = start_server(shards=4).client()

    def shards_lent_to(script):
        sha = client("SCRIPT", "LOAD", script)
        before = sum(shard_counts(client, "lent"))
        assert client("EVALSHA", sha, 1, "a", "a") is None
        return sum(shard_counts(client, "lent")) - before - 4  # INFO takes them too

    assert shards_lent_to("redis.call('time') return redis.call('get', KEYS[1])") == 0
    assert shards_lent_to("return redis.call('get', ARGV[1])") == 4


def test_undeclared_keys_work_on_any_shard(client):
    script = """for _, key in ipairs(ARGV) do redis.call('set', key, key) end
                redis.call('select', 1)
                return redis.call('dbsize')"""
    assert client("EVAL", script, 0, *KEYS) == 0
    assert client("MGET", *KEYS) == [key.encode() for key in KEYS]


@pytest.mark.concurrent
def test_transfers_by_script_never_change_the_total(start_server):
    server = start_server(shards=4)
    server.client().must("FUNCTION", "LOAD", library(
        "bank", move="redis.call('decr', keys[1]) redis.call('incr', arguments[1])"))
    declared = "redis.call('decr', KEYS[1]) redis.call('incr', KEYS[2])"
    undeclared = "redis.call('decr', KEYS[1]) redis.call('incr', ARGV[1])"
    total = """local sum = 0
               for i = 1, #KEYS do sum = sum + (redis.call('get', KEYS[i]) or 0) end
               return sum"""

    def work(client, request):
        for turn in range(40):
            moves = [[*request, KEYS[(turn + i) % 12], KEYS[5 * i % 12]] for i in range(8)]
            replies = client.pipeline([*moves, ["EVAL_RO", total, len(KEYS), *KEYS],
                                       ["SCRIPT", "FLUSH"] if turn % 5 == 4 else ["PING"]])
            assert replies[:-1] == [None] * len(moves) + [0]

    requests = [["EVAL", declared, 2]] * 2 + [["EVAL", undeclared, 1], ["FCALL", "move", 1]]
    with ThreadPoolExecutor(len(requests)) as pool:
        list(pool.map(work, [server.client() for _ in requests], requests))


def test_the_lock_of_redis_py_admits_one_holder(server):
    connection = server.redis_py()
    first, second = (connection.lock("lock", timeout=100) for _ in range(2))
    assert first.acquire(blocking=False) and not second.acquire(blocking=False)
    assert first.extend(100) and connection.ttl("lock") > 100
    assert first.reacquire() and connection.ttl("lock") <= 100
    first.release()
    assert second.acquire(blocking=False) and not first.owned()


def test_a_script_wakes_a_blocked_client_only_when_it_ends(server, client):
    waiter = block(client, server.client(), "BLPOP", "list", 0)
    script = "redis.call('rpush', ARGV[1], 'a') return redis.call('llen', ARGV[1])"
    assert client("EVAL", script, 0, "list") == 1
    assert waiter.read() == [b"list", b"a"]


def test_out_of_memory_refuses_a_script_before_its_first_write_or_never(start_server):
    client = start_server("--maxmemory", 1).client()
    write = "return redis.call('set', 'a', 1)"
    assert client("EVAL", write, 0).text.startswith(OUT_OF_MEMORY)
    assert client("EVAL", "redis.call('del', 'a') " + write, 0) == "OK"
    assert client("EVAL", "#!lua\nreturn 1", 0) == Error(OUT_OF_MEMORY)
    assert client("EVAL", "#!lua flags=no-writes\nreturn 1", 0) == 1
    assert client("EVAL", "#!lua flags=allow-oom\n" + write, 0) == "OK"
    replies = client.pipeline([["MULTI"], ["DEL", "a"], ["EVAL", "#!lua\nreturn 1", 0], ["EXEC"]])
    assert replies[3].text.startswith("EXECABORT") and client("GET", "a") == b"1"


def test_a_transaction_that_fills_memory_still_runs_its_script(start_server):
    client = start_server().client()
    client.must("CONFIG", "SET", "maxmemory", statistic(client, "used_memory") + 100_000)
    replies = client.pipeline([["MULTI"], ["SETRANGE", "large", 200_000, "x"],
                               ["EVAL", "return redis.call('set', 'a', 1)", 0], ["EXEC"]])
    assert replies[3] == [200_001, "OK"]


def test_the_error_of_a_scripts_command_counts_once(start_server):
    client = start_server().client()
    for script in "redis.call('get')", "return redis.pcall('incrby', 'a', 'b')", "error('own')":
        client("EVAL", script, 0)
    info = client.info("all")
    assert info["errorstat_ERR"] == "count=3"
    assert info["cmdstat_get"].endswith("rejected_calls=1,failed_calls=0")
    assert info["cmdstat_eval"].endswith("rejected_calls=0,failed_calls=3")


def test_a_script_logs_one_line_at_its_level(start_server):
    server = start_server()
    server.client().must("EVAL", r"""redis.log(redis.LOG_DEBUG, 'hidden')
                                     redis.log(redis.LOG_WARNING, '%s\nshown', 2)""", 0)
    assert r"# %s\x0ashown 2" in server.log() and "hidden" not in server.log()


def test_a_library_keeps_its_state_across_reactors_and_failed_replacements(start_server):
    server = start_server(shards=4)
    clients = [server.client() for _ in range(4)]
    clients[0].must("FUNCTION", "LOAD", library("a", f="n = n + 1 return n").replace(
        "\n", "\nlocal n = 0\n"))
    clients[0].must("FUNCTION", "LOAD", library("b", g="return 0"))
    assert clients[0]("FUNCTION", "LOAD", "REPLACE", library("a", f="", g="")) == Error(
        "ERR Function g already exists")
    assert [client("FCALL", "f", 0) for client in clients] == [1, 2, 3, 4]
    assert statistic(clients[0], "rdb_changes_since_last_save") == 2


def test_functions_move_between_shoal_and_redis(start_server, start_oracle):
    ours, theirs = start_server().client(), start_oracle().client()
    ours.must("FUNCTION", "LOAD", library("a", f="return 1"))
    theirs.must("FUNCTION", "LOAD", library("b", g="return 2" + " " * 100))
    assert theirs("FUNCTION", "RESTORE", ours("FUNCTION", "DUMP")) == "OK"
    both = theirs("FUNCTION", "DUMP")
    assert ours("FUNCTION", "RESTORE", both) == Error("ERR Library a already exists")
    assert ours("FCALL", "g", 0) == Error("ERR Function not found")
    ours.must("FUNCTION", "LOAD", library("c", h="return 3"))
    assert ours("FUNCTION", "RESTORE", both, "REPLACE") == "OK"
    assert [ours("FCALL", name, 0) for name in "fgh"] == [1, 2, 3]
    assert ours("FUNCTION", "RESTORE", both, "FLUSH") == "OK"
    assert [theirs("FCALL", "f", 0), statistic(ours, "number_of_libraries")] == [1, 2]
