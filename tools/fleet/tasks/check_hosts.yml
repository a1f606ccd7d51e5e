---
- name: Require a system that can run the daemons
  ansible.builtin.assert:
    that:
      - ansible_facts.os_family == 'Debian'
      - ansible_facts.service_mgr == 'systemd'
      - ansible_facts.userspace_bits == '64'
      - ansible_facts.python_version is version('3.11', '>=')
    fail_msg: This host needs the 64-bit Raspberry Pi OS or Debian, Bookworm or later, with systemd.
    quiet: true

# Cloned SD cards share a host name and a machine id, but not a boot.
- name: Tell the machines apart
  ansible.builtin.command: cat /proc/sys/kernel/random/boot_id
  register: testbed_boot
  changed_when: false
  check_mode: false

- name: Require one name for each machine
  vars:
    testbed_twins: >-
      {{ ansible_play_hosts | map('extract', hostvars)
         | selectattr('testbed_boot.stdout', '==', testbed_boot.stdout) | map(attribute='inventory_hostname') }}
  ansible.builtin.assert:
    that: testbed_twins | length == 1
    fail_msg: "{{ testbed_twins | join(' and ') }} are one machine. Give its nodes the same host in the config."
    quiet: true
