<?xml version="1.0" encoding="UTF-8"?>
<!-- Gadgetron starts mrstat for each scan, in the first Python on its PATH, which must be mrstat's. -->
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
            <execute name="mrstat.gadgetron" target="reconstruct" type="python"/>
            <configuration>
                <property name="peer" value="gadgetron"/>
                <property name="pipeline" value="default"/>
            </configuration>
        </external>
    </stream>
</configuration>
