executable('load', 'load.c', build_by_default: get_option('tests'))
executable('floor', 'floor.c', dependencies: dependency('liburing'),
           build_by_default: get_option('tests'))
executable('simulate', 'simulate.c', dependencies: core, build_by_default: get_option('tests'))
executable('ingredients', 'ingredients.c', '../test/simulation/world.c', dependencies: shards,
           build_by_default: get_option('tests'))
