net_sources = files(
  'channel.c',
  'leftover.c',
  'chunk_pool.c',
  'connection.c',
  'epoll.c',
  'loop.c',
  'output.c',
  'reader.c',
  'ring.c',
  'socket.c',
  'uring.c',
)

net_dependencies = [core, dependency('liburing', version: '>=2.3')]

net = declare_dependency(
  link_with: static_library('net', net_sources, dependencies: net_dependencies),
  dependencies: net_dependencies)
