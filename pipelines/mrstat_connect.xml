<?xml version="1.0" encoding="UTF-8"?>
<!-- Gadgetron hands each scan to a running mrstat server. It tries only the first address of a
     name, which for localhost may be ::1, so the address is a number. -->
<configuration>
    <version>2</version>
    <readers>
        <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
        <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
    </readers>
    <writers>
        <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
    </writers>
    <stream>
        <external>
            <connect address="127.0.0.1" port="9003"/>
            <configuration>
                <property name="peer" value="gadgetron"/>
                <property name="pipeline" value="default"/>
            </configuration>
        </external>
    </stream>
</configuration>
