# Criterion tests, linked into one program: `test/unit-tests --filter 'SUITE/*'` runs one suite.
unit_tests = [
  'unit/test_geo.c',
  'unit/test_zset.c',
  'unit/test_bitmap.c',
  'unit/test_channel.c',
  'unit/test_bus.c', 'simulation/cluster_world.c',
  'unit/test_config.c',
  'unit/test_confinement.c',
  'unit/test_engine.c', 'simulation/world.c',
  'unit/test_ghosts.c',
  'unit/test_glob.c',
  'unit/test_hash.c',
  'unit/test_histogram.c',
  'unit/test_hyperloglog.c',
  'unit/test_loop.c',
  'unit/test_rdb.c',
  'unit/test_rdb_damage.c',
  'unit/test_reader.c',
  'unit/test_replication.c',
  'unit/test_set.c',
  'unit/test_real.c',
  'unit/test_slab.c',
  'unit/test_snapshot.c',
  'unit/test_socket.c',
  'unit/test_string.c',
  'unit/test_table.c',
  'unit/test_words.c',
  'unit/test_list.c',
  'unit/test_stream.c',
  'unit/test_stream_index.c',
]

# Tests with a plain main, which pass by exiting with 0.
# A row is 'NAME': [sources], and gives the program test/NAME-test.
programs = {
  'simulation': ['simulation/main.c', 'simulation/crash.c', 'simulation/workload.c',
                 'simulation/world.c'],
  'access': ['simulation/access.c', 'simulation/world.c'],
  'chaos': ['simulation/chaos.c', 'simulation/workload.c', 'simulation/world.c'],
  'cluster': ['simulation/cluster.c', 'simulation/cluster_world.c'],
  'transfers': ['simulation/transfers.c', 'simulation/world.c'],
}

# libFuzzer targets. `./dev fuzz NAME SECONDS` runs fuzz/fuzz_NAME.c.
fuzz_targets = [
  'fuzz/fuzz_acl.c',
  'fuzz/fuzz_aof.c',
  'fuzz/fuzz_bus.c',
  'fuzz/fuzz_config.c',
  'fuzz/fuzz_hyperloglog.c',
  'fuzz/fuzz_nodes_file.c',
  'fuzz/fuzz_rdb.c',
  'fuzz/fuzz_reader.c',
  'fuzz/fuzz_script.c',
  'fuzz/fuzz_redis_files.c',
  'fuzz/fuzz_restore.c',
]

# The last layer brings all the others with it.
layers = server

if get_option('tests')
  criterion = dependency('criterion', include_type: 'system')
  test('unit', executable('unit-tests', unit_tests, dependencies: [layers, criterion]),
       args: ['--timeout', '120'], timeout: 600)
  executable('rdb-copy', 'rdb/copy.c', dependencies: layers) # for integration/test_rdb_files.py
  executable('effects-replay', 'simulation/effects.c', 'simulation/world.c',
             dependencies: layers) # for integration/test_effects.py
  foreach name, sources : programs
    test(name, executable(name + '-test', sources, dependencies: layers), timeout: 600)
  endforeach
endif

foreach source : fuzz_targets
  name = import('fs').stem(source)
  if get_option('fuzz')
    executable(name, source, dependencies: layers, link_args: '-fsanitize=fuzzer')
  else
    # Compiled without libFuzzer, so that the warnings and clang-tidy cover it.
    static_library(name, source, dependencies: layers)
  endif
endforeach
