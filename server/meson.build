server_sources = files(
  'access.c',
  'config_commands.c',
  'config_files.c',
  'config_rewrite.c',
  'crash.c',
  'daemon.c',
  'data.c',
  'debug.c',
  'exposition.c',
  'http.c',
  'info.c',
  'info_defrag.c',
  'info_memory.c',
  'info_stats.c',
  'listeners.c',
  'log.c',
  'metrics.c',
  'modules.c',
  'placement.c',
  'process.c',
  'server.c',
  'service.c',
  'shutdown.c',
  'startup.c',
  'supervisor.c',
  'title.c',
  'tls_options.c',
)

server_dependencies = [cluster, dependency('libsystemd'), backtrace]

server = declare_dependency(
  link_with: static_library('server', server_sources, dependencies: server_dependencies),
  dependencies: server_dependencies)
