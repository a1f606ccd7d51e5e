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

# One that keeps failing, as without its meter, runs for a moment each time.
- name: See whether systemd has just had to restart the hub
  ansible.builtin.command: journalctl --quiet --since=-30s --output=cat UNIT=testbed-er.service MESSAGE_ID={{ testbed_restart }}
  vars:
    testbed_restart: 5eb03494b6584870a536b337290809b3 # SD_MESSAGE_UNIT_RESTART_SCHEDULED
  register: testbed_restarts
  changed_when: false
  check_mode: false

# Daemons may serve a hub on a host that --limit or the config leaves out.
- name: Ask the bench whether it is free
  vars:
    testbed_daemons: "{{ ansible_play_hosts | map('extract', hostvars, ['testbed_running', 'stdout']) | join }}"
    testbed_hub_is_here: "{{ 'enabled' in ansible_play_hosts | map('extract', hostvars, ['testbed_hub', 'stdout']) }}"
    testbed_hub_fails: "{{ ansible_play_hosts | map('extract', hostvars, ['testbed_restarts', 'stdout']) | join != '' }}"
    testbed_hub_runs_here: "{{ 'testbed-er.service' in testbed_daemons and not testbed_hub_fails }}"
    testbed_hub_may_run: "{{ testbed_hub_runs_here or (testbed_daemons != '' and not testbed_hub_is_here) }}"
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
