project('shoal', 'c',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.0',
  default_options: ['c_std=c17', 'optimization=2', 'debug=true', 'warning_level=2', 'b_lto=true'])

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-DSHOAL_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments(
    '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wundef', '-Wvla', '-Wformat=2',
    '-Wpointer-arith', '-Wwrite-strings', '-Wimplicit-fallthrough',
    '-Wno-missing-field-initializers',
    # Scores and coordinates must come out the same on every processor.
    '-ffp-contract=off'),
  language: 'c')

# The sanitizers see only what libc's allocator hands out.
allocator = []
if get_option('b_sanitize') == 'none'
  add_project_arguments('-DSHOAL_SLABS', language: 'c')
endif
if get_option('b_sanitize') == 'none' and get_option('mimalloc')
  allocator = cc.find_library('mimalloc')
  add_project_arguments('-DSHOAL_MIMALLOC', language: 'c')
endif

if get_option('fuzz')
  assert(cc.get_id() == 'clang', 'The fuzz targets need clang: set CC=clang.')
  add_project_arguments('-fsanitize=fuzzer-no-link', language: 'c')
endif

# It gives a crash report its names and lines. Debian ships it with gcc, in a folder that other
# compilers do not search for headers.
backtrace = cc.find_library('backtrace', required: false)
backtrace_header = run_command(cc.cmd_array(), '-print-file-name=include/backtrace.h',
                               check: false).stdout().strip()
if backtrace.found() and import('fs').is_file(backtrace_header)
  backtrace = declare_dependency(
    dependencies: backtrace,
    compile_args: '-DSHOAL_BACKTRACE_HEADER="@0@"'.format(backtrace_header))
endif

root = include_directories('.')

subdir('core')
subdir('net')
subdir('shards')
subdir('persist')
subdir('cluster')
subdir('server')

shoal_server = executable('shoal-server', 'server/main.c', dependencies: server, install: true)
executable('shoal-check', 'server/check.c', dependencies: persist, install: true)
subdir('bench')
subdir('etc')

# After every layer, which the tests link with.
if get_option('tests') or get_option('fuzz')
  subdir('test')
endif
