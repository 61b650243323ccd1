confdir = get_option('prefix') / get_option('sysconfdir') / 'shoal'

# One source gives the plain unit and the template, so that their hardening cannot drift apart.
foreach unit, words : {'shoal.service': ['', ''], 'shoal@.service': ['-%i', ' (%i)']}
  configure_file(
    input: 'systemd/shoal.service.in',
    output: unit,
    configuration: {
      'bindir': get_option('prefix') / get_option('bindir'),
      'confdir': confdir,
      'suffix': words[0],
      'description': words[1],
    },
    install_dir: get_option('systemd_unit_dir'))
endforeach

install_data('systemd/sysusers.conf', rename: 'shoal.conf', install_dir: 'lib/sysusers.d')
install_man('man/shoal-server.1', 'man/shoal-check.1')
install_data('shoal.conf', install_dir: get_option('datadir') / 'doc/shoal/examples')
meson.add_install_script('install-config.sh', files('shoal.conf'), confdir)
