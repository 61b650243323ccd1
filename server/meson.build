server_sources = files(
  'access.c',
  'config_commands.c',
  'config_files.c',
  'config_rewrite.c',
  'data.c',
  'debug.c',
  'exposition.c',
  'http.c',
  'info.c',
  'info_memory.c',
  'info_stats.c',
  'listeners.c',
  'log.c',
  'metrics.c',
  'modules.c',
  'process.c',
  'server.c',
  'shutdown.c',
  'startup.c',
  'tls_options.c',
)

server = declare_dependency(
  link_with: static_library('server', server_sources, dependencies: cluster),
  dependencies: cluster)
