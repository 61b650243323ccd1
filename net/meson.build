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
  'secure.c',
  'socket.c',
  'tls.c',
  'tls_stream.c',
  'uring.c',
)

net_dependencies = [core, dependency('liburing', version: '>=2.3'),
                    dependency('openssl', version: '>=3.0')]

net = declare_dependency(
  link_with: static_library('net', net_sources, dependencies: net_dependencies),
  dependencies: net_dependencies)
