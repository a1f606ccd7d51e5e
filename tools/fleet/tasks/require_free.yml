---
- name: List the daemons that run
  ansible.builtin.command: systemctl list-units --plain --no-legend --state=running testbed-e[rt]*.service # noqa: command-instead-of-module
  register: testbed_running
  changed_when: false
  check_mode: false

- name: See whether the hub belongs here
  ansible.builtin.command: systemctl is-enabled testbed-er.service # noqa: command-instead-of-module
  register: testbed_hub
  changed_when: false
  failed_when: false
  check_mode: false

# Daemons may serve a hub on a host that --limit or the config leaves out.
- name: Ask the bench whether it is free
  vars:
    testbed_daemons: "{{ ansible_play_hosts | map('extract', hostvars, ['testbed_running', 'stdout']) | join }}"
    testbed_hub_is_here: "{{ 'enabled' in ansible_play_hosts | map('extract', hostvars, ['testbed_hub', 'stdout']) }}"
    testbed_hub_may_run: "{{ 'testbed-er.service' in testbed_daemons or (testbed_daemons != '' and not testbed_hub_is_here) }}"
  ansible.builtin.command:
    argv: >-
      {{ testbed_ask + ['require-free', testbed_config]
         + (['--hub-may-run'] if testbed_hub_may_run else [])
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
