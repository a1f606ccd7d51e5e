---
- name: Read what was last deployed in full
  ansible.builtin.command: cat {{ testbed_stamp }}
  register: testbed_deployed
  changed_when: false
  failed_when: false
  check_mode: false

- name: Decide whether the daemons are out of date
  ansible.builtin.set_fact:
    testbed_is_outdated: >-
      {{ testbed_deployed.stdout != testbed_checksums
         or testbed_copied is changed or testbed_removed is changed or testbed_pip is changed }}

- name: List the daemons that run or start at boot
  ansible.builtin.shell: >-
    set -o pipefail;
    { systemctl list-units --plain --no-legend --state=active,activating 'testbed-e[rt]*.service';
    ls /etc/systemd/system/multi-user.target.wants; } | grep -oE '^testbed-e[rt](@[0-9]+)?[.]service' | sort -u
  args:
    executable: /bin/bash
  register: testbed_units_there
  changed_when: false
  failed_when: false
  check_mode: false

- name: Retire the daemons that the config no longer puts here
  ansible.builtin.systemd_service:
    name: "{{ item }}"
    state: stopped
    enabled: false
  loop: "{{ testbed_units_there.stdout_lines | difference(testbed_units) }}"

- name: Replace the daemons
  when: testbed_is_outdated
  block:
    - name: Forget what was deployed
      ansible.builtin.file:
        path: "{{ testbed_stamp }}"
        state: absent

    - name: Stop the daemons
      ansible.builtin.systemd_service:
        name: "{{ item }}"
        state: stopped
        daemon_reload: true
      loop: "{{ testbed_units | reverse }}"

    - name: Install the testbed and the plug-ins
      ansible.builtin.shell: >-
        umask 022 && /opt/testbed/bin/pip install --no-index --no-deps --force-reinstall /opt/testbed/wheels/*.whl
      changed_when: true

    - name: Apply the rules for the devices
      ansible.builtin.shell:
        cmd: udevadm control --reload && udevadm trigger && udevadm settle
        removes: /run/udev/control

    - name: Keep the journal on disk
      ansible.builtin.shell: systemctl restart systemd-journald && journalctl --flush # noqa: command-instead-of-module
      changed_when: true

    - name: Note what is deployed
      ansible.builtin.copy:
        content: "{{ testbed_checksums }}\n"
        dest: "{{ testbed_stamp }}"
        mode: "0644"

- name: Start the daemons
  ansible.builtin.systemd_service:
    name: "{{ item }}"
    state: started
    enabled: true
  loop: "{{ testbed_units }}"
