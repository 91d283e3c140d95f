"""The process `fix-demo`."""

import os

import django

if __name__ == "__main__":
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "reflector_site.settings")
    django.setup()
    from reflector_site.demo.fix import robot

    robot.run()
