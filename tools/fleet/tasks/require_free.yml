---
- name: Look for a running hub
  ansible.builtin.command: systemctl show testbed-er.service --property=SubState --value # noqa: command-instead-of-module
  register: testbed_hub
  changed_when: false
  check_mode: false

- name: Ask the bench whether it is free
  vars:
    testbed_hub_states: "{{ ansible_play_hosts | map('extract', hostvars, ['testbed_hub', 'stdout']) }}"
  ansible.builtin.command:
    argv: >-
      {{ testbed_ask + ['require-free', testbed_config]
         + (['--hub-runs'] if 'running' in testbed_hub_states else [])
         + (['--force'] if testbed_force else []) }}
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  register: testbed_free
  changed_when: false
  failed_when: false
  check_mode: false

- name: Refuse while a campaign may run
  ansible.builtin.fail:
    msg: "{{ testbed_free.stderr }}"
  when: testbed_free.rc != 0
  run_once: true # noqa: run-once[task]
