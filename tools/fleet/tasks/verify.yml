---
- name: Wait for every daemon to join, with a device that works
  vars:
    testbed_hostnames: "{{ ansible_play_hosts | map('extract', hostvars, ['ansible_facts', 'nodename']) }}"
    testbed_all_nodes: "{{ ansible_play_hosts | map('extract', hostvars, 'testbed_nodes') }}"
  ansible.builtin.command:
    argv: "{{ testbed_ask + ['wait-until-ready', testbed_config, testbed_version, testbed_wait_s | string] }}"
    stdin: "{{ testbed_hostnames | zip(testbed_all_nodes) | to_json }}"
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  register: testbed_ready
  changed_when: false
  failed_when: false

- name: Explain a bench that is not ready
  when: testbed_ready is not skipped and testbed_ready.rc != 0
  block:
    - name: Read the end of each daemon's log
      ansible.builtin.command: journalctl --no-pager --output=cat --lines=3 _SYSTEMD_UNIT={{ item }}
      loop: "{{ testbed_units }}"
      register: testbed_logs
      changed_when: false

    - name: Show it
      ansible.builtin.debug:
        msg: "{{ dict(testbed_units | zip(testbed_logs.results | map(attribute='stdout_lines'))) }}"

    - name: Say what is not ready
      ansible.builtin.fail:
        msg: "Everything is installed, but the bench is not ready; the logs above may say why. {{ testbed_ready.stderr }}"
      run_once: true # noqa: run-once[task]
