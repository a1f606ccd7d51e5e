---
# Asked first, so that a host that lacks nothing needs no network.
- name: Look for the system's packages
  ansible.builtin.command: dpkg-query --show --showformat=${db:Status-Status}\\n libiio0 libusb-1.0-0 python3-venv
  register: testbed_packages
  changed_when: false
  failed_when: false
  check_mode: false

- name: Install the system's packages
  ansible.builtin.apt:
    name: [libiio0, libusb-1.0-0, python3-venv]
    update_cache: true
    install_recommends: false
    lock_timeout: 300
  when: testbed_packages.stdout_lines != ['installed'] * 3

# The ER's unit names all three, and does not start unless they exist.
- name: Make the groups that open the devices
  ansible.builtin.group:
    name: "{{ item }}"
    system: true
  loop: [plugdev, dialout, i2c]

- name: Look for the daemons' user
  ansible.builtin.getent:
    database: passwd

- name: Make the daemons' user
  ansible.builtin.user:
    name: testbed
    system: true
    home: /var/lib/testbed
    create_home: false
    shell: /usr/sbin/nologin
  when: "'testbed' not in ansible_facts.getent_passwd"

- name: Make the virtual environment
  ansible.builtin.shell:
    cmd: umask 022 && python3 -m venv /opt/testbed
    creates: /opt/testbed/bin/pip

- name: Install the libraries
  ansible.builtin.shell: umask 022 && /opt/testbed/bin/pip install --no-cache-dir {{ testbed_libraries | map('quote') | join(' ') }}
  environment:
    PIP_DISABLE_PIP_VERSION_CHECK: "1"
  register: testbed_pip
  changed_when: "'Successfully installed' in testbed_pip.stdout"
