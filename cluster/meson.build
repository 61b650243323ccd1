cluster_sources = files(
  'migration/courier.c',
  'migration/migration.c',
  'migration/migrator.c',
  'slot_commands.c',
  'replication/apply.c',
  'replication/backlog.c',
  'replication/describe.c',
  'replication/framer.c',
  'replication/full_sync.c',
  'replication/link.c',
  'replication/replica_commands.c',
  'replication/replication.c',
  'replication/role.c',
  'replication/sender.c',
  'replication/history.c',
  'replication/transfer.c',
  'replication/wire.c',
)

cluster = declare_dependency(
  link_with: static_library('cluster', cluster_sources, dependencies: persist),
  dependencies: persist)
